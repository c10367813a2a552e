"""From what a user passes to a validated job. Files are read only here, on the user's machine."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from weylwalk.errors import InputError, warn
from weylwalk.files.jobs import read_job_file
from weylwalk.files.states import read_initial, read_potential
from weylwalk.model.arguments import as_path
from weylwalk.model.exact import Spec
from weylwalk.model.fields import fold_keys
from weylwalk.model.initial import File, Upload
from weylwalk.model.job import Evolution
from weylwalk.model.lattice import bounds_text, hull
from weylwalk.model.state import State, as_state, from_array, squared_norm
from weylwalk.model.sweep import as_data, combinations, sweep_axes, with_parameters
from weylwalk.model.torus import lines_of, off_its_torus, reach_of
from weylwalk.model.traps import warn_of_traps
from weylwalk.store.result import Result
from weylwalk.units import size_text

MAX_UPLOAD_BYTES = 64 * 10**9


@dataclass(frozen=True)
class Prepared:
    """A job, and the states that it names by upload id."""

    spec: Spec
    inputs: Mapping[str, State] = field(default_factory=dict)


@dataclass(frozen=True)
class Request:
    """One job, or one for each combination of `axes`."""

    jobs: list[Prepared]
    axes: dict[str, list[Any]] | None = None

    @property
    def fingerprint(self) -> str:
        return fingerprint([[job.spec.plain() for job in self.jobs], self.axes])


def fingerprint(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:32]


def _describe(state: State, source: str, upload: bool) -> tuple[Upload, float]:
    """An upload is named by its content. A state that stays in this process is not worth hashing."""
    if upload and state.nbytes > MAX_UPLOAD_BYTES:
        raise InputError(
            f"{source} is {size_text(state.nbytes)}; the limit for uploads is {size_text(MAX_UPLOAD_BYTES)}"
        )
    if upload:
        digest, norm = hashlib.sha256(), 0.0
        for grid, tile in state.tiles():
            digest.update(repr(grid).encode())
            digest.update(np.ascontiguousarray(tile).data)
            norm += squared_norm(tile)
        name = digest.hexdigest()[:32]
    else:
        name, norm = os.urandom(16).hex(), state.norm()
    return Upload(id=name, grids=tuple(block.grid for block in state.blocks), source=source[:4096]), norm


def _require_fit(state: State, spec: Evolution, source: str) -> None:
    if state.dimension != spec.walk.axes:
        raise InputError(f"{source} has {state.dimension} dimensions, and the walk has {spec.walk.axes}")
    if spec.period and state.blocks:
        bounds = hull([block.grid for block in state.blocks])
        if any(hi - lo >= period for (lo, hi), period in zip(bounds, spec.period, strict=True)):
            raise InputError(
                f"{source} spans {bounds_text(bounds)}, more than lattice.period = {list(spec.period)}"
            )


class _Resolver:
    """Reads each file once, however many jobs of a sweep name it."""

    def __init__(self, given: State | None, upload: bool) -> None:
        self._given, self._upload = given, upload
        self._known: dict[Any, tuple[Upload, State]] = {}

    def _load(self, file: File, spec: Evolution, initial: bool) -> tuple[Upload, State]:
        given = self._given if initial else None
        source = "the initial state" if given else file.path
        if not initial:
            state = read_potential(file, spec.period)
        else:
            state = given or read_initial(file, spec.period, spec.walk.body_centred)
            state.require_whole("starting a job")
        if state.dimension == spec.walk.axes:
            state = off_its_torus(state, spec.period, source)
        _require_fit(state, spec, source)
        if initial and state.components != spec.walk.components:
            raise InputError(
                f"{source} has {state.components} components, and the walk has {spec.walk.components}"
            )
        if state.spacing_assumed and not spec.walk.body_centred:
            warn(
                f"the cells of {source} are put on every other site, though this walk uses them all: "
                "give spacing=1, as in from_array(array, spacing=1), or spacing=2 to keep them apart"
            )
        upload, norm = _describe(state, "array" if given else Path(source).name, self._upload)
        if initial and not 0 < norm < 1e60:
            raise InputError(
                f"{source} is zero everywhere"
                if norm == 0
                else f"{source} has the norm {norm:.3g}: scale it down"
            )
        if initial and spec.precision == "single" and not 1e-30 < norm < 1e30:
            raise InputError(
                f"{source} has Σ|ψ|² = {norm:.3g}, which single precision cannot carry: normalise it"
            )
        if initial and abs(norm - 1) > 1e-6:
            warn(f"{source} has Σ|ψ|² = {norm:.9g}, not 1; it is used as it is")
        reach = reach_of(state, lines_of(state), spec.period) if initial and spec.period else None
        return upload, replace(state, t=0, reach=reach)

    def resolve(self, keys: Mapping[str, Any]) -> Prepared:
        spec, inputs = Evolution.parse(keys), {}
        if spec.uploads:
            raise InputError('kind = "upload" is set by the client; give the file with kind = "file"')

        def uploaded(part: Any, initial: bool) -> Any:
            if not isinstance(part, File):
                return part
            key = (
                part,
                initial,
                spec.period,
                spec.walk.axes,
                spec.walk.components,
                spec.walk.body_centred,
            )
            if key not in self._known:
                self._known[key] = self._load(part, spec, initial)
            upload, inputs[upload.id] = self._known[key]
            return upload

        parts = {
            "initial": uploaded(spec.initial, True),
            "potential": [uploaded(p, False) for p in spec.potential],
        }
        spec = Evolution.parse({**keys, **parts}) if inputs else spec
        warn_of_traps(spec)
        return Prepared(spec, inputs)


def make_request(what: Any, keys: Mapping[str, Any], *, upload: bool = True) -> Request:
    """`what` is an initial state, a job file, or a table of job keys; `keys` add to it or replace its own."""
    keys = {key: value for key, value in keys.items() if value is not None}
    table: dict[str, Any] = {}
    if isinstance(what, str | os.PathLike) and as_path("the job", what).suffix.lower() in (".toml", ".json"):
        table = read_job_file(Path(what))
    elif isinstance(what, Mapping) and "kind" not in what:
        table = fold_keys(what)
    elif what is not None:
        table = {"initial": what}
    table |= fold_keys(keys)
    initial, given = table.get("initial"), None
    if isinstance(initial, np.ndarray | State | Result):
        given = from_array(initial) if isinstance(initial, np.ndarray) else as_state(initial)
        table["initial"] = {"kind": "file", "path": ""}
    elif isinstance(initial, str | os.PathLike):
        table["initial"] = {"kind": "file", "path": os.fspath(initial)}
    sweep, resolver = table.pop("sweep", None), _Resolver(given, upload)
    table = as_data(table)
    if sweep is None:
        return Request([resolver.resolve(table)])
    axes, jobs = sweep_axes(sweep), []
    for parameters in combinations(axes):
        try:
            jobs.append(resolver.resolve(with_parameters(table, parameters)))
        except InputError as error:
            raise InputError(f"sweep at {json.dumps(parameters, default=str)[:200]}: {error}") from None
    return Request(jobs, axes)


def single_request(what: Any, keys: Mapping[str, Any], *, upload: bool = True) -> Request:
    request = make_request(what, keys, upload=upload)
    if request.axes is not None:
        raise InputError("this job has a sweep, which makes a batch: use Client.map")
    return request


def prepare(what: Any, keys: Mapping[str, Any]) -> tuple[Evolution, Mapping[str, State]]:
    """One job, to run in this process."""
    (job,) = single_request(what, keys, upload=False).jobs
    return cast(Evolution, job.spec), job.inputs
