"""States and potentials from users' files and from stored snapshots."""

import os
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from weylwalk.errors import InputError, WeylwalkError, warn
from weylwalk.files import arrays
from weylwalk.files.delimited import read_table
from weylwalk.files.large import LargeArray
from weylwalk.files.scratch import scratch
from weylwalk.files.sites import Listed, Sites
from weylwalk.files.text import require_file
from weylwalk.model.arguments import as_flag, as_path, as_period
from weylwalk.model.building import from_array, from_reader
from weylwalk.model.formulas.scope import blaming
from weylwalk.model.gathering import Gathering, InMemory
from weylwalk.model.inputs import File
from weylwalk.model.lattice import Period, Reach
from weylwalk.model.parameters import centred
from weylwalk.model.state import State, as_state
from weylwalk.model.torus import Line, merged, off_its_torus, reach_of
from weylwalk.results.opening import open_job_result
from weylwalk.store import snapshot
from weylwalk.store.group import MANIFEST, Group
from weylwalk.store.local import LocalStore

_READERS = (
    (b"PK\x03\x04", ".npz", arrays.read_npz),
    (b"\x93NUMPY", ".npy", arrays.read_npy),
    (b"MATLAB ", ".mat", arrays.read_mat),
)


def _read(path: Path, potential: bool) -> Listed | np.ndarray:
    """A file is known by its first bytes, and failing that by its name."""
    require_file(path, sys.maxsize)
    start = b""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(16)
    readers = [read for magic, _, read in _READERS if start.startswith(magic)]
    readers += [read for _, suffix, read in _READERS if path.suffix.lower() == suffix]
    return readers[0](path, "phi" if potential else "amplitudes") if readers else read_table(path, potential)


def _given_lines(sites: Listed) -> list[Line]:
    """The marginals, along the coordinates as they are given, of sites that are not all zero."""
    largest, parts = max(np.abs(values).max() for _, values in sites.pieces()), []
    for positions, values in sites.pieces():
        p = np.square(np.abs(values).reshape(len(values), -1) / largest).sum(axis=1)
        parts.append([merged([(x, p)]) for x in positions.reshape(len(p), -1).astype(np.int64).T])
    return [merged(list(axis)) for axis in zip(*parts, strict=True)]


def _gathered(sites: Listed, period: Period, body_centred: bool) -> State:
    """On a torus, the coordinates as they are given, or the file's own mark, say where to cut it open."""
    room = InMemory if isinstance(sites, Sites) else scratch
    state = Gathering(sites.name_row, period, body_centred, room).state(sites.pieces)
    if period is None or len(period) != state.dimension:
        return state
    reach = None
    if sites.torus and sites.torus.first:
        reach = tuple(
            Reach(x + (n - 1) / 2, x, x + n - 1) for x, n in zip(sites.torus.first, period, strict=True)
        )
    elif state.blocks and not sites.torus:
        reach = reach_of(state, _given_lines(sites), period)
    return replace(state, period=period, reach=reach)


def _placed(
    found: Listed | np.ndarray, file: File, period: Period, *, potential: bool, body_centred: bool
) -> State:
    """On the torus that the file names, if it names one, and otherwise on `period`."""
    path = Path(file.path)
    try:
        if isinstance(found, np.ndarray):
            if potential and (file.spacing is None or found.dtype.kind == "c"):
                raise InputError("a potential given as an array must be real, and needs its spacing: 1 or 2")
            return from_array(found[None] if potential else found, file.origin, file.spacing)
        if file.origin is not None or file.spacing is not None:
            raise InputError("it lists its sites, so it takes no origin or spacing")
        if potential and any(phi.dtype.kind == "c" or phi.size != len(x) for x, phi in found.pieces()):
            raise InputError("it must hold one real phi for each site")
        state = _gathered(found, as_period(found.torus.period) if found.torus else period, body_centred)
        if found.torus and not state.period:
            raise InputError(f"its period {list(found.torus.period)} does not have one entry per axis")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if found.windowed:
        warn(f"{path} holds only a window of a state; all other sites are taken as 0")
    return state


def _job_of_snapshot(path: Path) -> Mapping[str, object] | None:
    """The keys of the job that made a snapshot, if its directory still lies in that job's result."""
    path = path.resolve()
    for directory in path.parents[:3]:
        with suppress(WeylwalkError, OSError):
            record = open_job_result(directory).record
            if any(directory / item["path"] == path for item in record["items"]):
                return record["job"]
    return None


def read_initial(file: File, period: Period, body_centred: bool) -> State:
    path = as_path("path", file.path)
    if (path / MANIFEST).is_file() or (path / "zarr.json").is_file():
        return replace(snapshot.read_state(Group(LocalStore(path), "")), job=_job_of_snapshot(path))
    if path.is_dir():
        return as_state(open_job_result(path))
    if large := LargeArray.at(path):
        with blaming(file.path):
            return from_reader(large.read, large.shape, file.origin, file.spacing)
    return _placed(_read(path, False), file, period, potential=False, body_centred=body_centred)


def read_state(
    path: str | os.PathLike[str],
    *,
    period: Sequence[int] | int | None = None,
    body_centred: bool = False,
    origin: Sequence[int] | None = None,
    spacing: int | None = None,
) -> State:
    """Read a CSV, .npz, .npy or .mat file, a snapshot's directory, or the last snapshot of a result.

    With `period`, sites are wrapped onto that torus. With `body_centred`, mixed parities are refused.
    `origin` and `spacing` place a bare array, as in `from_array`.
    """
    path, torus = as_path("path", path), as_period(period)
    file = File.parse({"path": str(path), "origin": origin, "spacing": spacing})
    state = read_initial(file, torus, as_flag("body_centred", body_centred))
    if torus is None or state.period == torus or path.is_dir():
        return state
    if len(torus) != state.dimension:
        raise InputError(f"period needs {state.dimension} entries, one per axis, found {len(torus)}")
    return _gathered(Sites(*off_its_torus(state, torus, str(path)).sites()), torus, False)


def read_potential(file: File, period: Period) -> State:
    """φ(x), carried as a state with one component."""
    found = _read(as_path("potential.path", file.path), True)
    return _placed(found, file, period, potential=True, body_centred=False)


def read_parameter(file: File, period: Period) -> State:
    """As a potential, but a bare array is by default centred and covers every site."""
    found = _read(as_path("a parameter's path", file.path), True)
    if not isinstance(found, np.ndarray):
        return _placed(found, file, period, potential=True, body_centred=False)
    with blaming(file.path):
        return centred(found, file.origin, file.spacing)
