"""States and potentials from NPZ files, CSV files and stored snapshots."""

import math
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from weylwalk.errors import InputError, warn
from weylwalk.files.delimited import read_columns
from weylwalk.files.text import require_file
from weylwalk.model.arguments import as_flag, as_path, as_period
from weylwalk.model.fields import AXES
from weylwalk.model.lattice import Period
from weylwalk.model.state import State, gather
from weylwalk.store import snapshot
from weylwalk.store.group import MANIFEST, Group
from weylwalk.store.local import LocalStore
from weylwalk.store.result import open_job_result
from weylwalk.units import size_text

MAX_NPZ_BYTES = 8 * 10**9

Sites = tuple[np.ndarray, np.ndarray, Callable[[int], str], bool]
"""Positions, values, how to name a row, and whether the file says that it holds only a window."""


def _npz(path: Path, name: str) -> Sites:
    require_file(path, MAX_NPZ_BYTES)
    arrays, size = [], 0
    try:
        with zipfile.ZipFile(path) as archive:
            held = [member.removesuffix(".npy") for member in archive.namelist()]
            if not {"positions", name} <= set(held):
                raise InputError(f"{path} must hold the arrays 'positions' and {name!r}, found {held[:8]}")
            for member in ("positions.npy", f"{name}.npy"):
                with archive.open(member) as file:
                    old = np.lib.format.read_magic(file) == (1, 0)
                    shape, _, dtype = (
                        np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                    )(file)
                    if (size := size + math.prod(shape) * dtype.itemsize) > MAX_NPZ_BYTES:
                        raise InputError(
                            f"{path} unpacks to {size_text(size)}; the limit is {size_text(MAX_NPZ_BYTES)}"
                        )
                    file.seek(0)
                    arrays.append(np.lib.format.read_array(file, allow_pickle=False))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is not a readable NPZ file: {error}") from None
    return arrays[0], arrays[1], lambda row: f"row {row}", "window" in held


def _csv(path: Path, potential: bool) -> Sites:
    table = read_columns(path)
    axes = AXES[: max(AXES.index(name) for name in table.values if name in AXES) + 1]
    count = max((int(name[2:]) + 1 for name in table.values if name[:2] in ("re", "im")), default=1)
    wanted = ["phi"] if potential else [f"{part}{c}" for c in range(count) for part in ("re", "im")]
    if missing := [name for name in (*axes, *wanted) if name not in table.values]:
        raise InputError(f"{path} has no column {missing[0]!r}")
    if extra := [name for name in table.values if name not in (*axes, *wanted)]:
        raise InputError(f"{path} has the column {extra[0]!r}, which does not belong in this kind of file")
    positions, values = (np.stack([table.values[name] for name in names], axis=1) for names in (axes, wanted))
    return (
        positions,
        values if potential else values.view(complex),
        lambda row: f"line {table.lines[row]}",
        table.windowed,
    )


def _read_sites(path: Path, potential: bool, period: Period, body_centred: bool) -> State:
    if path.suffix.lower() == ".npz" or zipfile.is_zipfile(path):
        positions, values, name_row, windowed = _npz(path, "phi" if potential else "amplitudes")
    else:
        positions, values, name_row, windowed = _csv(path, potential)
    if potential and (values.dtype.kind == "c" or values.size != len(positions)):
        raise InputError(f"{path} must hold one real phi for each site")
    if windowed:
        warn(f"{path} holds only a window of a state; all other sites are taken as 0")
    try:
        return gather(positions, values, name_row, period, body_centred)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_state(path: str | os.PathLike[str], *, period: Period = None, body_centred: bool = False) -> State:
    """Read an NPZ file, a CSV file, a snapshot's directory, or the last snapshot of a result.

    With `period`, sites are wrapped onto that torus. With `body_centred`, mixed parities are refused.
    """
    path, period, body_centred = (
        as_path("path", path),
        as_period(period),
        as_flag("body_centred", body_centred),
    )
    if (path / MANIFEST).is_file() or (path / "zarr.json").is_file():
        return snapshot.read_state(Group(LocalStore(path), ""))
    if path.is_dir():
        return open_job_result(path).snapshot()
    return _read_sites(path, False, period, body_centred)


def read_potential(path: str, period: Period) -> State:
    """φ(x), carried as a state with one component."""
    return _read_sites(as_path("potential.path", path), True, period, False)
