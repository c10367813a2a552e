"""From what a user passes to a validated job. Files are read only here, on the user's machine."""

import hashlib
import json
import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import cast

import numpy as np

from weylwalk.client.graphs import GraphResolver, with_held_edges
from weylwalk.errors import InputError, warn
from weylwalk.files.jobs import read_job_file
from weylwalk.files.states import read_initial, read_parameter, read_potential
from weylwalk.model.arguments import as_path
from weylwalk.model.building import from_array
from weylwalk.model.continuation import warn_of_discontinuity
from weylwalk.model.fields import fold_keys
from weylwalk.model.graphs.graph import Graph
from weylwalk.model.graphs.job import is_graph_walk
from weylwalk.model.graphs.network import Network
from weylwalk.model.inputs import File, Held, Upload
from weylwalk.model.job import Evolution
from weylwalk.model.kinds import Spec
from weylwalk.model.lattice import bounds_text, hull
from weylwalk.model.messages import brief
from weylwalk.model.parameters import Names, held_parameter
from weylwalk.model.sampling import check_sample
from weylwalk.model.slips import warn_of_slips
from weylwalk.model.state import State, as_state, squared_norm
from weylwalk.model.sweep import as_data, combinations, sweep_axes, with_parameters
from weylwalk.model.torus import lines_of, off_its_torus, reach_of
from weylwalk.model.traps import (
    sweep_spellings,
    warn_of_marked_coordinates,
    warn_of_short_list,
    warn_of_traps,
)
from weylwalk.results.result import Result
from weylwalk.support.units import size_text

MAX_UPLOAD_BYTES = 64 * 10**9


@dataclass(frozen=True)
class Prepared:
    """A job, and the states or the graph that it names by upload id."""

    spec: Spec
    inputs: Mapping[str, State | Network] = field(default_factory=dict)


@dataclass(frozen=True)
class Request:
    """One job, or one for each combination of `axes`."""

    jobs: list[Prepared]
    axes: dict[str, list[object]] | None = None

    @property
    def fingerprint(self) -> str:
        return fingerprint([[job.spec.plain() for job in self.jobs], self.axes])


def fingerprint(data: object) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:32]


def _describe(state: State, source: str, upload: bool) -> tuple[Upload, float]:
    """An upload is named by its content. A state that stays in this process is not worth hashing."""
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


def _require_start(state: State, spec: Evolution, source: str) -> None:
    state.require_whole("starting a job")
    if state.dimension == spec.walk.axes and state.components != spec.walk.size:
        raise InputError(f"{source} has {state.components} components, and the walk has {spec.walk.size}")


def _require_norm(norm: float, spec: Evolution, source: str) -> None:
    if not 0 < norm < 1e60:
        problem = "is zero everywhere" if norm == 0 else f"has the norm {norm:.3g}: scale it down"
        raise InputError(f"{source} {problem}")
    if spec.precision == "single" and not 1e-30 < norm < 1e30:
        raise InputError(
            f"{source} has Σ|ψ|² = {norm:.3g}, which single precision cannot carry: normalise it"
        )
    if abs(norm - 1) > 1e-6:
        warn(f"{source} has Σ|ψ|² = {norm:.9g}, not 1; it is used as it is")


def _read(key: str, part: File | Held, spec: Evolution) -> tuple[State, str]:
    """The values of an input, and what messages call it."""
    if isinstance(part, Held):
        return part.state, "the initial state" if key == "initial" else key
    if key == "initial":
        return read_initial(part, spec.period, spec.walk.body_centred), part.path
    read = read_parameter if key.startswith("parameters.") else read_potential
    return read(part, spec.period), part.path


@dataclass(frozen=True)
class _Loaded:
    """An input that has been read. `given` is as the user gave it, and `state` as the job will use it."""

    upload: Upload
    state: State
    given: State
    source: str


class _Resolver:
    """Turns inputs into uploads. It reads each once, however many jobs of a sweep name it."""

    def __init__(self, upload: bool, limit: float) -> None:
        self._upload, self._limit = upload, limit
        self._known: dict[Hashable, _Loaded] = {}
        self._graphs = GraphResolver()

    def _load(self, key: str, part: File | Held, spec: Evolution) -> _Loaded:
        given, source = _read(key, part, spec)
        state = given
        initial = key == "initial"
        if initial:
            _require_start(state, spec, source)
        if isinstance(part, Held) and part.sweep_length and spec.walk.axes > 1:
            raise InputError(
                f"{key} is a list of values for the sites of a line, and the walk has {spec.walk.axes} "
                f"dimensions; {sweep_spellings(key)}"
            )
        if state.dimension == spec.walk.axes:
            state = off_its_torus(state, spec.period, source)
        _require_fit(state, spec, source)
        if state.spacing_assumed and not spec.walk.body_centred:
            warn(
                f"the cells of {source} are put on every other site, though this walk uses them all: "
                "give spacing=1, as in from_array(array, spacing=1), or spacing=2 to keep them apart"
            )
        name = "array" if isinstance(part, Held) else Path(source).name
        if self._upload and state.nbytes > self._limit:
            raise InputError(
                f"{name} is {size_text(state.nbytes)}; the limit for uploads is {size_text(self._limit)}: "
                "`weylwalk evolve` has none"
            )
        upload, norm = _describe(state, name, self._upload)
        if initial:
            _require_norm(norm, spec, source)
        reach = reach_of(state, lines_of(state), spec.period) if initial and spec.period else None
        return _Loaded(upload, replace(state, t=0, reach=reach, job=None), given, source)

    def _on_graph(self, keys: Mapping[str, object]) -> Prepared:
        spec, inputs = self._graphs.resolve(keys)
        warn_of_slips(keys, Names.model_construct(parameters=spec.parameters))
        if isinstance(spec.walk, Graph):
            warn_of_marked_coordinates(spec.walk)
        return Prepared(spec, inputs)

    def _on_lattice(self, keys: Mapping[str, object]) -> Prepared:
        spec = Evolution.parse(keys)
        warn_of_slips(keys, spec.names)
        parts = spec.inputs
        loaded: dict[str, _Loaded] = {}
        inputs: dict[str, State] = {}
        for key, part in parts.items():
            if isinstance(part, Upload):
                raise InputError('kind = "upload" is set by the client; give the file with kind = "file"')
            use = (key, part, spec.period, spec.walk.axes, spec.walk.size, spec.walk.body_centred)
            if use not in self._known:
                self._known[use] = self._load(key, part, spec)
            loaded[key] = self._known[use]
            inputs.setdefault(loaded[key].upload.id, loaded[key].state)
        if loaded:
            spec = spec.with_inputs({key: own.upload for key, own in loaded.items()})
        check_sample(spec, inputs)
        warn_of_traps(spec)
        for key, part in parts.items():
            if key == "initial":
                warn_of_discontinuity(spec, loaded[key].given, loaded[key].source)
            elif isinstance(part, Held) and part.sweep_length:
                warn_of_short_list(spec, key, part.sweep_length)
        return Prepared(spec, inputs)

    def resolve(self, keys: Mapping[str, object]) -> Prepared:
        return self._on_graph(keys) if is_graph_walk(keys.get("walk")) else self._on_lattice(keys)


def with_held_inputs(table: Mapping[str, object]) -> dict[str, object]:
    """The job's keys, with each array, state, result or path that stands for an input made into one."""
    keys, initial, parameters = dict(table), table.get("initial"), table.get("parameters")
    if isinstance(initial, np.ndarray | State | Result):
        keys["initial"] = Held(
            state=from_array(initial) if isinstance(initial, np.ndarray) else as_state(initial)
        )
    elif isinstance(initial, str | os.PathLike):
        keys["initial"] = File(path=os.fspath(initial))
    if isinstance(parameters, Mapping):
        keys["parameters"] = {name: held_parameter(f"parameters.{name}", p) for name, p in parameters.items()}
    if "walk" in keys:
        keys["walk"] = with_held_edges(keys["walk"])
    return keys


def make_request(
    what: object, keys: Mapping[str, object], *, upload: bool = True, limit: float | None = None
) -> Request:
    """`what` is an initial state, a job file, or a table of job keys; `keys` add to it or replace its own."""
    keys = {key: value for key, value in keys.items() if value is not None}
    table: dict[str, object] = {}
    if isinstance(what, str | os.PathLike) and as_path("the job", what).suffix.lower() in (".toml", ".json"):
        table = read_job_file(Path(what))
    elif isinstance(what, Mapping) and "kind" not in what:
        table = fold_keys(what)
    elif what is not None:
        table = {"initial": what}
    table |= fold_keys(keys)
    sweep, resolver = table.pop("sweep", None), _Resolver(upload, limit or MAX_UPLOAD_BYTES)
    table = as_data(with_held_inputs(table))
    if sweep is None:
        return Request([resolver.resolve(table)])
    axes, jobs = sweep_axes(sweep), []
    for parameters in combinations(axes):
        try:
            jobs.append(resolver.resolve(with_parameters(table, parameters)))
        except InputError as error:
            raise InputError(f"sweep at {json.dumps(parameters, default=str)[:200]}: {error}") from None
    try:
        json.dumps(axes)
    except TypeError:
        raise InputError(
            f"a sweep's values are numbers, text, lists and tables; found {brief(axes)}"
        ) from None
    return Request(jobs, axes)


def single_request(what: object, keys: Mapping[str, object], *, upload: bool = True) -> Request:
    request = make_request(what, keys, upload=upload)
    if request.axes is not None:
        raise InputError("this job has a sweep, which makes a batch: use Client.map")
    return request


def prepare(what: object, keys: Mapping[str, object]) -> tuple[Evolution, Mapping[str, State]]:
    """One job on a lattice, to run in this process."""
    (job,) = single_request(what, keys, upload=False).jobs
    return cast(Evolution, job.spec), cast(Mapping[str, State], job.inputs)
