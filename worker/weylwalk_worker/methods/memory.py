"""Evolutions whose results stay in memory."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace

from weylwalk.model.job import Evolution
from weylwalk.model.kinds import Spec, kind_of
from weylwalk.model.layout import Layout
from weylwalk.model.series import Series, joined
from weylwalk.model.state import State
from weylwalk.results.result import Result, item_name
from weylwalk.store.ensemble import Assembly
from weylwalk.store.group import Group
from weylwalk.store.memory import MemoryStore
from weylwalk.store.parts import Parts, write_part
from weylwalk.support.bar import Report, silent
from weylwalk.support.tables import Keys
from weylwalk.support.version import __version__
from weylwalk_worker.backends.interface import Backend
from weylwalk_worker.methods.base import Setting
from weylwalk_worker.methods.catalogue import evolver_for
from weylwalk_worker.methods.controller import Absorbed, Controller
from weylwalk_worker.methods.ensembles.computing import Computer
from weylwalk_worker.methods.ensembles.division import Division
from weylwalk_worker.methods.planner import Plan


class _Kept(Result):
    """A result in memory, which listens to the evolution that fills it."""

    def __init__(self, record: Keys) -> None:
        super().__init__(record, None)
        self._states: dict[int, State] = {}
        self._parts: list[Series] = []

    def snapshot(self, t: int | None = None) -> State:
        self._check_rounding()
        return self._states[self._time(t)]

    def _series(self) -> Series:
        return joined(self._parts)


class _Keeper:
    def __init__(self, result: _Kept, layout: Layout, report: Report) -> None:
        self._result, self._layout, self._last, self._report = result, layout, layout.spec.t, report

    def observed(self, series: Series) -> None:
        self._result._parts.append(series)

    def snapshot(self, state: State, absorbed: Absorbed) -> None:
        # The last state may keep the method's own array, unless it is only a window of it.
        kept = state.load(copy=state.t < self._last or state.window is not None)
        self._result._states[state.t] = replace(kept, job=self._result.record["job"])
        self._result.record["items"].append({"kind": "snapshot", "t": state.t})

    def paused(self, t: int, absorbed: Absorbed, state: Callable[[], State] | None) -> None:
        self._report(self._layout.work_done(t, state is not None), f"t = {t}/{self._last}")


def _run_ensemble(setting: Setting, record: Keys, report: Report) -> Result:
    store, division = MemoryStore(), Division(setting.spec)
    computer, outputs, parts = Computer(setting, division, division.tile), division.outputs, []
    for part in computer.parts(range(len(computer.cells))):
        parts.append(write_part(store, path := f"parts/{part.index}", outputs, part) | {"path": path})
        report(len(parts) / len(computer.cells), f"{setting.spec.members} members")
    assembly = Assembly(Parts(outputs, parts, lambda item: Group(store, item["path"])), setting.pulse)
    for kind, t, write in assembly.groups():
        record["items"].append(write(store, path := item_name(kind, t)) | {"kind": kind, "path": path})
    store.remove("parts")
    return Result(record, store)


def _run_evolution(setting: Setting, record: Keys, report: Report) -> Result:
    spec, result = setting.spec, _Kept(record)
    controller = Controller(setting, evolver_for(spec, record["method"]))
    controller.run(spec.snapshot_times, spec.observation_times, _Keeper(result, setting.layout, report))
    return result


def record_in_memory(spec: Spec, plan: Plan) -> Keys:
    record = {"id": "in-process", "kind": kind_of(spec), "state": "done", "job": spec.plain(), "items": []}
    return record | {
        "method": plan.method,
        "device": plan.device,
        "reason": plan.reason,
        "package_version": __version__,
    }


def run_in_memory(
    spec: Evolution, inputs: Mapping[str, State], plan: Plan, backend: Backend, report: Report = silent
) -> Result:
    started, run = time.perf_counter(), _run_ensemble if spec.ensemble else _run_evolution
    result = run(Setting(spec, Layout(spec), backend, inputs), record_in_memory(spec, plan), report)
    result.record["timings"] = {"total": time.perf_counter() - started}
    return result
