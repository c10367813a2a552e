"""Writing a distribution for other programs, a slab at a time."""

import csv
import zipfile
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from weylwalk.files.arrays import write_member
from weylwalk.model.lattice import slab_shape, tiles

if TYPE_CHECKING:
    import xarray


def _slabs(p: "xarray.DataArray") -> Iterator["xarray.DataArray"]:
    return (p[cells] for cells in tiles(p.shape, slab_shape(p.shape, 2**19)))


def _write_npz(p: "xarray.DataArray", path: Path) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        write_member(archive, "probability", p.shape, p.dtype, (slab.values for slab in _slabs(p)))
        errors = (slab["standard_error"].values for slab in _slabs(p))
        write_member(archive, "standard_error", p.shape, p.dtype, errors)
        small = {str(name): p[name].values for name in (*p.dims, "realisations")}
        small |= {"t": np.array(p.attrs["t"]), "_dimensions": np.array(p.dims)}
        for name, values in small.items():
            write_member(archive, name, values.shape, values.dtype, [values])


def _write_csv(p: "xarray.DataArray", path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*p.dims, "probability", "standard_error"])
        for slab in _slabs(p):
            places = product(*(slab[name].values.tolist() for name in p.dims))
            values = (array.values.ravel().tolist() for array in (slab, slab["standard_error"]))
            writer.writerows((*place, *own) for place, *own in zip(places, *values, strict=True))


WRITERS = {".npz": _write_npz, ".csv": _write_csv}
