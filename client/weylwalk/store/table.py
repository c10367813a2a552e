"""Coefficient tables and exact amplitudes as Zarr groups."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from weylwalk.errors import InputError
from weylwalk.model.arguments import as_site, as_whole
from weylwalk.model.coefficients import Amplitude, counts, fold, from_limbs, in_cone, unfold
from weylwalk.model.exact import AmplitudeJob, TableJob, folded_counts
from weylwalk.model.fields import AXES
from weylwalk.model.lattice import Cells, Grid, bounds_text, tile_shape
from weylwalk.store.base import Store
from weylwalk.store.group import Array, Group, write_group
from weylwalk.support.tables import Keys

if TYPE_CHECKING:
    import xarray


def write_table(
    store: Store,
    prefix: str,
    spec: TableJob,
    propagator: Callable[[int], np.ndarray],
    limbs: Callable[[int], np.ndarray],
) -> Keys:
    """Publish a table plane by plane.

    `propagator(z)` is (2, 2, x, y) over the window, and `limbs(K₁)` is (4, K₂, K₃, limb) over the part of
    the octant that covers it.
    """
    grid = spec.grid
    rounded, exact = lru_cache(1)(propagator), lru_cache(1)(limbs)
    arrays = {name: Array.of(grid.coordinates(axis), name) for axis, name in enumerate(AXES)}
    arrays["propagator"] = Array(
        ("row", "column", *AXES),
        (2, 2, *grid.shape),
        (2, 2, *tile_shape(grid.shape[:2], 2**17), 1),
        np.dtype(np.complex128),
        lambda cells: rounded(grid.origin[2] + 2 * cells[4].start)[cells[:4]][..., None],
        last_axis_slowest=True,
    )
    if spec.exact:
        ranges = folded_counts(spec.t, grid)
        arrays |= {f"K{i}": Array.of(np.array(k), f"K{i}") for i, k in enumerate(ranges, 1)}
        shape = exact(ranges[0].start).shape
        arrays["R"] = Array(
            ("K1", "ab", "K2", "K3", "limb"),
            (len(ranges[0]), *shape),
            (1, 4, *tile_shape(shape[1:3], 2**20 // shape[3]), shape[3]),
            np.dtype(np.uint16),
            lambda cells: exact(ranges[0][cells[0].start])[cells[1:]][None],
        )
    attributes = {"format": "weylwalk-table", "t": spec.t, "chirality": spec.chirality, "grid": asdict(grid)}
    return {**write_group(store, prefix, arrays, attributes), "t": spec.t}


class Table:
    """The propagator from the origin to every site of `grid`, read only where it is asked for."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self.t: int = group.attributes["t"]
        self.chirality: str = group.attributes["chirality"]
        self.grid = Grid(**{key: tuple(value) for key, value in group.attributes["grid"].items()})
        self.exact = "R" in group

    def _cell(self, at: Sequence[int]) -> Grid | None:
        if not in_cone(self.t, at):
            return None
        cell = self.grid.crop(tuple((x, x) for x in at))
        if not cell.size:
            raise InputError(
                f"the site {tuple(at)} is outside the table's window {bounds_text(self.grid.bounds)}"
            )
        return cell

    def _read(self, cells: Cells) -> np.ndarray:
        return self._group.read("propagator", cells)

    def propagator(self, at: Sequence[int] | None = None) -> np.ndarray:
        """The rounded 2 × 2 matrix at one site, or all of them as (row, column, x, y, z)."""
        if at is None:
            return self._read(())
        cell = self._cell(as_site("at", at, 3))
        if cell is None:
            return np.zeros((2, 2), complex)
        return self._read((slice(None), slice(None), *self.grid.cells_of(cell))).reshape(2, 2)

    def amplitude(self, at: Sequence[int]) -> Amplitude:
        """The exact value at one site."""
        at = as_site("at", at, 3)
        cell = self._cell(at)
        r = self._integers(cell).ravel().tolist() if cell else [0] * 4
        return Amplitude(self.t, at, self.chirality, tuple(r))

    def integers(self, z: int | None = None) -> np.ndarray:
        """R_ab as Python integers (ab, x, y, z): all of them, or one plane."""
        grid = self.grid.crop(None if z is None else (None, None, (as_whole("z", z),) * 2))
        if not grid.size:
            raise InputError(f"the table has no plane z = {z}")
        return self._integers(grid)

    def _integers(self, grid: Grid) -> np.ndarray:
        if not self.exact:
            raise InputError("this table holds only rounded values: compute it with --exact, or exact=True")
        stored, wanted = folded_counts(self.t, self.grid), folded_counts(self.t, grid)
        cells = [slice(w.start - s.start, w.stop - s.start) for s, w in zip(stored, wanted, strict=True)]
        octant = from_limbs(self._group.read("R", (cells[0], slice(None), *cells[1:])), self.t)
        k1, k2, k3 = counts(self.t, [grid.coordinates(axis) for axis in range(3)])
        rows, columns = np.ix_(fold(self.t, k2) - wanted[1].start, fold(self.t, k3) - wanted[2].start)
        planes = [
            unfold(
                octant[fold(self.t, k) - wanted[0].start][:, rows, columns], self.t, k, k2, k3, summed=False
            )
            for k in k1
        ]
        return np.stack(planes, axis=-1)

    def to_xarray(self) -> "xarray.DataArray":
        from weylwalk.model.lazy import lazy_array

        coordinates = {"row": np.arange(2), "column": np.arange(2)}
        coordinates |= {name: self.grid.coordinates(axis) for axis, name in enumerate(AXES)}
        attributes = {"t": self.t, "chirality": self.chirality}
        return lazy_array("propagator", coordinates, np.dtype(complex), self._read, attributes)

    def __repr__(self) -> str:
        kind = "exact" if self.exact else "rounded"
        return f"<Table t={self.t} chirality {self.chirality}, {kind}: {bounds_text(self.grid.bounds)}>"


def write_amplitudes(store: Store, prefix: str, spec: AmplitudeJob, limbs: np.ndarray) -> Keys:
    arrays = {
        "sites": Array.of(np.array(spec.sites), "site", "axis"),
        "R": Array.of(limbs, "site", "ab", "limb"),
    }
    attributes = {"format": "weylwalk-amplitudes", "t": spec.t, "chirality": spec.chirality}
    return {**write_group(store, prefix, arrays, attributes), "t": spec.t}


def read_amplitudes(group: Group) -> list[Amplitude]:
    rows = zip(
        group.read("sites").tolist(), from_limbs(group.read("R"), group.attributes["t"]).tolist(), strict=True
    )
    return [
        Amplitude(group.attributes["t"], tuple(at), group.attributes["chirality"], tuple(r)) for at, r in rows
    ]
