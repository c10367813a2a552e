"""Running an evolution under a lease: snapshots, series, checkpoints and resuming."""

import time
from collections.abc import Callable
from functools import partial

from weylwalk.errors import StoreError, log
from weylwalk.model.job import Evolution
from weylwalk.model.layout import Layout
from weylwalk.model.series import Series, joined
from weylwalk.model.state import State
from weylwalk.store.base import Store
from weylwalk.store.group import Group
from weylwalk.store.series import write_series
from weylwalk.store.snapshot import read_state, write_state
from weylwalk_worker.backends.interface import Backend
from weylwalk_worker.methods.base import Setting
from weylwalk_worker.methods.catalogue import evolver_for
from weylwalk_worker.methods.controller import Absorbed, Controller
from weylwalk_worker.service.attempt import Attempt
from weylwalk_worker.service.lease import Interrupted
from weylwalk_worker.service.tables import StoredPlanes


def read_inputs(store: Store, spec: Evolution) -> dict[str, State]:
    return {name: read_state(Group(store, f"uploads/{name}")) for name in spec.uploads.values()}


class EvolutionRun:
    def __init__(self, attempt: Attempt, spec: Evolution, method: str, outranked: Callable[[], bool]) -> None:
        self._attempt, self._spec, self._outranked = attempt, spec, outranked
        self._evolver = evolver_for(spec, method)
        self._lease, self._layout = attempt.lease, Layout(spec)
        self._parts: list[Series] = []
        self._saved_t, self._saved_at, self._sliced_at = 0, time.monotonic(), time.monotonic()
        # A step job finishes its snapshot when told to stop, since it is about to write a checkpoint anyway.
        self._pulse = self._lease.check_held if self._evolver.gradual else self._lease.check

    def _start(self, backend: Backend) -> Controller:
        """From the latest whole state that can still be read; failing that, from t = 0."""
        attempt, spec = self._attempt, self._spec
        setting = partial(
            Setting,
            spec,
            self._layout,
            backend,
            read_inputs(attempt.store, spec),
            pulse=self._lease.check,
            planes=StoredPlanes(attempt.store),
        )
        saved = attempt.of_kind("checkpoint") + attempt.of_kind("snapshot") if self._evolver.gradual else []
        for item in sorted(saved, key=lambda item: -item["t"]):
            if item["t"] and not item["windowed"]:
                try:
                    absorbed = item.get("absorbed_by", {"": item["absorbed"]})
                    controller = Controller(
                        setting(resumed=read_state(attempt.open(item))), self._evolver, absorbed
                    )
                except StoreError as error:
                    log.warning("%s cannot resume from t = %d: %s", self._lease.job, item["t"], error)
                    continue
                log.info("%s resumes from t = %d", self._lease.job, item["t"])
                self._saved_t = attempt.timings["resumed_from"] = item["t"]
                return controller
        return Controller(setting(), self._evolver)

    def run(self, backend: Backend) -> None:
        attempt, spec = self._attempt, self._spec
        stored = {item["t"] for item in attempt.of_kind("snapshot")}
        if spec.t in stored:
            return
        observed = max((item["t"] for item in attempt.of_kind("series")), default=-1)
        controller = self._start(backend)
        self._report(self._saved_t)
        snapshots = [t for t in spec.snapshot_times if t not in stored]
        controller.run(snapshots, [t for t in spec.observation_times if t > observed], self)

    def _report(self, t: int) -> None:
        """Steps are weighed by their sites, which on the infinite lattice grow."""
        spec = self._spec
        power = 1 + spec.walk.axes
        first = (
            0
            if spec.period or spec.absorber
            else (self._layout.state_bytes(0) / self._layout.state_bytes(spec.t)) ** (1 / spec.walk.axes)
        )
        done = t / max(1, spec.t)
        if self._evolver.gradual and 0 < first < 0.99:
            done = ((first + (1 - first) * done) ** power - first**power) / (1 - first**power)
        self._lease.report(t, done)

    def _flush(self) -> None:
        """The series always reaches at least as far as any state that a job might resume from."""
        if series := joined(self._parts):
            self._attempt.publish("series", int(series["t"][-1]), partial(write_series, series=series))
            self._parts = []

    def _store(self, kind: str, state: State, absorbed: Absorbed) -> None:
        self._flush()
        named = {"absorbed_by": dict(absorbed)} if any(absorbed) else {}
        write = partial(write_state, state=state, pulse=self._pulse)
        self._attempt.publish(kind, state.t, write, absorbed=sum(absorbed.values(), 0.0), **named)
        if state.window is None:
            self._saved_t, self._saved_at = state.t, time.monotonic()

    def observed(self, series: Series) -> None:
        self._parts.append(series)

    def snapshot(self, state: State, absorbed: Absorbed) -> None:
        self._store("snapshot", state, absorbed)

    def paused(self, t: int, absorbed: Absorbed, state: Callable[[], State] | None) -> None:
        self._report(t)
        reason, now = self._lease.reason_to_stop, time.monotonic()
        if not reason and now - self._sliced_at > self._spec.checkpoint_seconds:
            self._sliced_at = now
            reason = "paused for a job of higher priority" if self._outranked() else None
        if reason or now - self._saved_at > self._spec.checkpoint_seconds:
            self._flush()
            if state and t > self._saved_t:
                self._store("checkpoint", state(), absorbed)
            self._saved_at = time.monotonic()
        if reason:
            self._lease.renew()
            raise Interrupted(reason)
