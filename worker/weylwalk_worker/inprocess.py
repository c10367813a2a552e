"""Running a job in the calling process, with no service and no files."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar, Unpack, overload

from weylwalk.client.keys import JobKeys, Source, showing
from weylwalk.client.prepare import prepare
from weylwalk.errors import InputError, JobError, OutOfMemoryError, warn
from weylwalk.model.coefficients import Amplitude, from_limbs
from weylwalk.model.exact import Spec, amplitude_job, kind_of
from weylwalk.model.job import Evolution
from weylwalk.model.layout import Layout
from weylwalk.model.series import Series, joined
from weylwalk.model.state import State
from weylwalk.results.result import Result, item_name
from weylwalk.store.ensemble import Assembly
from weylwalk.store.group import Group
from weylwalk.store.memory import MemoryStore
from weylwalk.store.parts import Parts, write_part
from weylwalk.support.tables import Keys
from weylwalk.support.version import __version__
from weylwalk_worker.backends.cuda.runtime import gpu_runtime
from weylwalk_worker.backends.interface import Backend
from weylwalk_worker.backends.loader import load_backend
from weylwalk_worker.devices.gpus import error_text, raised_by_gpu
from weylwalk_worker.devices.resources import CPU_ONLY, Resources, local_resources
from weylwalk_worker.exact.site import site_limbs
from weylwalk_worker.methods.base import Setting
from weylwalk_worker.methods.catalogue import evolver_for
from weylwalk_worker.methods.compilation import note_compiled
from weylwalk_worker.methods.controller import Absorbed, Controller
from weylwalk_worker.methods.ensembles.computing import Computer
from weylwalk_worker.methods.ensembles.division import Division
from weylwalk_worker.methods.planner import Plan, make_plan

T = TypeVar("T")


class _Kept(Result):
    """A result in memory, which listens to the evolution that fills it."""

    def __init__(self, record: Keys) -> None:
        super().__init__(record, None)
        self._states: dict[int, State] = {}
        self._parts: list[Series] = []

    def snapshot(self, t: int | None = None) -> State:
        return self._states[self._time(t)]

    def _series(self) -> Series:
        return joined(self._parts)


class _Keeper:
    def __init__(self, result: _Kept, last: int) -> None:
        self._result, self._last = result, last

    def observed(self, series: Series) -> None:
        self._result._parts.append(series)

    def snapshot(self, state: State, absorbed: Absorbed) -> None:
        # The last state may keep the method's own array, unless it is only a window of it.
        self._result._states[state.t] = state.load(copy=state.t < self._last or state.window is not None)
        self._result.record["items"].append({"kind": "snapshot", "t": state.t})

    def paused(self, t: int, absorbed: Absorbed, state: Callable[[], State] | None) -> None:
        """Nothing is saved on the way."""


def _run_ensemble(setting: Setting, record: Keys) -> Result:
    store, division = MemoryStore(), Division(setting.spec)
    computer, outputs, parts = Computer(setting, division, division.tile), division.outputs, []
    for part in computer.parts(range(len(computer.cells))):
        parts.append(write_part(store, path := f"parts/{part.index}", outputs, part) | {"path": path})
    assembly = Assembly(Parts(outputs, parts, lambda item: Group(store, item["path"])), setting.pulse)
    for kind, t, write in assembly.groups():
        record["items"].append(write(store, path := item_name(kind, t)) | {"kind": kind, "path": path})
    store.remove("parts")
    return Result(record, store)


def _run_evolution(setting: Setting, record: Keys) -> Result:
    spec, result = setting.spec, _Kept(record)
    controller = Controller(setting, evolver_for(spec, record["method"]))
    controller.run(spec.snapshot_times, spec.observation_times, _Keeper(result, spec.t))
    return result


def run_in_memory(spec: Evolution, inputs: Mapping[str, State], plan: Plan, backend: Backend) -> Result:
    started = time.perf_counter()
    record = {"id": "in-process", "kind": kind_of(spec), "state": "done", "job": spec.plain(), "items": []}
    record |= {"method": plan.method, "device": plan.device, "reason": plan.reason}
    run = _run_ensemble if spec.ensemble else _run_evolution
    result = run(Setting(spec, Layout(spec), backend, inputs), record | {"package_version": __version__})
    result.record["timings"] = {"total": time.perf_counter() - started}
    return result


def _run_once(spec: Spec, plan: Plan, run: Callable[[Plan], T]) -> T:
    try:
        result = run(plan)
    except MemoryError as error:
        if raised_by_gpu(error):
            raise
        raise OutOfMemoryError(f"this process ran out of memory: {error}") from None
    note_compiled(spec, plan)
    return result


def _carry_out(spec: Spec, choose: Callable[[Resources], Plan], run: Callable[[Plan], T]) -> T:
    """An `auto` job that the GPU fails starts again on the CPU."""
    try:
        plan = choose(local_resources(without_gpu=CPU_ONLY if spec.device == "cpu" else ""))
        result = _run_once(spec, plan, run)
        if plan.device == "gpu":
            gpu_runtime().release()
        return result
    except Exception as error:
        if not raised_by_gpu(error):
            raise
        failure = f"the GPU failed: {error_text(error)}"
        kind = OutOfMemoryError if isinstance(error, MemoryError) else JobError
    with suppress(Exception):  # It fails again if the GPU is dead.
        gpu_runtime().release()
    if spec.device == "gpu":
        raise kind(failure)
    warn(f"{failure}; the job runs on the CPU")
    return _run_once(spec, choose(local_resources(without_gpu=failure)), run)


def _plan_beside_snapshots(spec: Evolution, resources: Resources) -> Plan:
    kept = int(Division(spec).disk if spec.ensemble else Layout(spec).stored_bytes())
    if kept <= resources.memory:
        with suppress(InputError):
            return make_plan(spec, replace(resources, memory=resources.memory - kept))
    make_plan(spec, resources)
    raise InputError(
        f"the {'results' if spec.ensemble else 'snapshots'} do not fit in memory beside the evolution: "
        "submit the job to a Client, which stores them"
    )


@showing(JobKeys)
def evolve(initial: Source | None = None, /, **keys: Unpack[JobKeys]) -> Result:
    """Run the job that `Client.submit` would, with the same arguments. The snapshots stay in memory."""
    spec, inputs = prepare(initial, keys)
    return _carry_out(
        spec,
        partial(_plan_beside_snapshots, spec),
        lambda plan: run_in_memory(spec, inputs, plan, load_backend(plan.device)),
    )


@overload
def amplitude(t: int, at: Sequence[int], *, chirality: str = "+", device: str = "auto") -> Amplitude: ...


@overload
def amplitude(
    t: int, at: Sequence[Sequence[int]], *, chirality: str = "+", device: str = "auto"
) -> list[Amplitude]: ...


def amplitude(
    t: int, at: Sequence[int] | Sequence[Sequence[int]], *, chirality: str = "+", device: str = "auto"
) -> Amplitude | list[Amplitude]:
    """The exact propagator to one site, as an `Amplitude`; or to each of a list of sites, as a list."""
    spec, single = amplitude_job(t, at, chirality=chirality, device=device)
    limbs = _carry_out(
        spec, partial(make_plan, spec), lambda plan: site_limbs(load_backend(plan.device), spec.t, spec.sites)
    )
    values = from_limbs(limbs, spec.t).tolist()
    found = [
        Amplitude(spec.t, site, spec.chirality, tuple(r)) for site, r in zip(spec.sites, values, strict=True)
    ]
    return found[0] if single else found
