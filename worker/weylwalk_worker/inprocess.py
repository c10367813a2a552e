"""Running a job in the calling process, with no service and no files."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from weylwalk import __version__
from weylwalk.errors import InputError
from weylwalk.model.coefficients import Amplitude, from_limbs
from weylwalk.model.exact import amplitude_job
from weylwalk.model.job import Evolution
from weylwalk.model.layout import Layout
from weylwalk.model.state import State
from weylwalk.prepare import prepare
from weylwalk.store.result import Result
from weylwalk.store.series import Series, stack
from weylwalk_worker.backends import Backend, load_backend
from weylwalk_worker.exact.site import site_limbs
from weylwalk_worker.machine import local_resources
from weylwalk_worker.methods.base import Setting
from weylwalk_worker.methods.controller import Controller
from weylwalk_worker.methods.planner import Plan, make_plan


class _Kept(Result):
    """A result in memory, which listens to the evolution that fills it."""

    def __init__(self, record: dict[str, Any]) -> None:
        super().__init__(record, None)
        self._states: dict[int, State] = {}
        self._rows: list[dict[str, Any]] = []

    def snapshot(self, t: int | None = None) -> State:
        return self._states[self._time(t)]

    def _series(self) -> Series:
        return stack(self._rows)


class _Keeper:
    def __init__(self, result: _Kept, last: int) -> None:
        self._result, self._last = result, last

    def observed(self, row: dict[str, Any]) -> None:
        self._result._rows.append(row)

    def snapshot(self, state: State, absorbed: float) -> None:
        # The last state may keep the method's own array, unless it is only a window of it.
        self._result._states[state.t] = state.load(copy=state.t < self._last or state.window is not None)
        self._result.record["items"].append({"kind": "snapshot", "t": state.t})

    def paused(self, t: int, absorbed: float, state: Callable[[], State] | None) -> None:
        """Nothing is saved on the way."""


def run_in_memory(spec: Evolution, inputs: Mapping[str, State], plan: Plan, backend: Backend) -> Result:
    started = time.perf_counter()
    record = {"id": "in-process", "kind": "evolution", "state": "done", "job": spec.plain(), "items": []}
    result = _Kept(
        record
        | {
            "method": plan.method,
            "device": plan.device,
            "reason": plan.reason,
            "package_version": __version__,
        }
    )
    controller = Controller(Setting(spec, Layout(spec), backend, inputs), plan.method)
    controller.run(spec.snapshot_times, spec.observation_times, _Keeper(result, spec.t))
    result.record["timings"] = {"total": time.perf_counter() - started}
    return result


def evolve(initial: Any = None, /, **keys: Any) -> Result:
    """Run the job that `Client.submit` would, with the same arguments. The snapshots stay in memory."""
    spec, inputs = prepare(initial, keys)
    resources, layout = local_resources(use_gpu=spec.device != "cpu"), Layout(spec)
    kept = sum(layout.state_bytes(t, stored=True) for t in spec.snapshot_times)
    try:
        plan = make_plan(spec, replace(resources, memory=max(0, resources.memory - kept)))
    except InputError:
        make_plan(spec, resources)
        raise InputError(
            "the snapshots do not fit in memory beside the evolution: "
            "submit the job to a Client, which stores them"
        ) from None
    return run_in_memory(spec, inputs, plan, load_backend(plan.device))


def amplitude(t: int, at: Sequence[Any], *, chirality: str = "+", device: str = "auto") -> Any:
    """The exact propagator to one site, as an `Amplitude`; or to each of a list of sites, as a list."""
    spec, single = amplitude_job(t, at, chirality=chirality, device=device)
    plan = make_plan(spec, local_resources(use_gpu=spec.device != "cpu"))
    values = from_limbs(site_limbs(load_backend(plan.device), spec.t, spec.sites), spec.t).tolist()
    found = [
        Amplitude(spec.t, site, spec.chirality, tuple(r)) for site, r in zip(spec.sites, values, strict=True)
    ]
    return found[0] if single else found
