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
from weylwalk.support.tables import Keys
from weylwalk_worker.backends.interface import Backend
from weylwalk_worker.backends.team import DOWN, UP
from weylwalk_worker.methods.base import Setting
from weylwalk_worker.methods.catalogue import evolver_for
from weylwalk_worker.methods.controller import Absorbed, Controller
from weylwalk_worker.service.attempt import Attempt
from weylwalk_worker.service.shared_snapshots import write_shared_state
from weylwalk_worker.service.tables import StoredPlanes
from weylwalk_worker.service.tenure import Interrupted, Tenure


def read_inputs(store: Store, spec: Evolution) -> dict[str, State]:
    return {name: read_state(Group(store, f"uploads/{name}")) for name in spec.uploads.values()}


class EvolutionRun:
    """In a team every rank has one. They decide together, and the first speaks for all."""

    def __init__(
        self, attempt: Attempt[Tenure], spec: Evolution, method: str, outranked: Callable[[], bool]
    ) -> None:
        self._attempt, self._spec, self._outranked = attempt, spec, outranked
        self._evolver = evolver_for(spec, method)
        self._lease, self._team, self._layout = attempt.lease, attempt.team, Layout(spec)
        self._parts: list[Series] = []
        self._saved_t, self._saved_at, self._sliced_at = 0, time.monotonic(), time.monotonic()
        # A step job finishes its snapshot when told to stop, since it is about to write a checkpoint anyway.
        self._pulse = self._lease.check_held if self._evolver.gradual else self._lease.check

    def _start(self, backend: Backend) -> Controller:
        """From the latest whole state that can still be read; failing that, from t = 0."""
        attempt, spec = self._attempt, self._spec

        def controller(item: Keys | None = None) -> Controller:
            resumed = read_state(attempt.open(item)) if item else None
            setting = Setting(
                spec,
                self._layout,
                backend,
                read_inputs(attempt.store, spec),
                resumed,
                self._lease.check,
                StoredPlanes(attempt.store),
                self._team,
            )
            return Controller(
                setting, self._evolver, item and item.get("absorbed_by", {"": item["absorbed"]})
            )

        saved = attempt.of_kind("checkpoint") + attempt.of_kind("snapshot") if self._evolver.gradual else []
        for item in sorted(saved, key=lambda item: -item["t"]):
            if item["t"] and not item["windowed"]:
                try:
                    resumed = self._team.each(partial(controller, item))
                except StoreError as error:
                    log.warning("%s cannot resume from t = %d: %s", self._lease.job, item["t"], error)
                    continue
                log.info("%s resumes from t = %d", self._lease.job, item["t"])
                self._saved_t = attempt.timings["resumed_from"] = item["t"]
                return resumed
        return self._team.each(controller)

    def run(self, backend: Backend) -> None:
        attempt, spec = self._attempt, self._spec
        stored = {item["t"] for item in attempt.of_kind("snapshot")}
        if spec.t in stored:
            return
        observed = max((item["t"] for item in attempt.of_kind("series")), default=-1)
        self._team.sent.clear()
        controller = self._start(backend)
        self._report(self._saved_t)
        snapshots = [t for t in spec.snapshot_times if t not in stored]
        controller.run(snapshots, [t for t in spec.observation_times if t > observed], self)
        if self._team.size > 1:
            attempt.timings["halo_bytes"] = sum(
                self._team.gather(lambda: self._team.sent[UP] + self._team.sent[DOWN])
            )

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

    def _write_series(self, series: Series, store: Store, prefix: str) -> Keys:
        return self._team.first(partial(write_series, store, prefix, series))

    def _write_state(self, state: State, store: Store, prefix: str) -> Keys:
        if self._team.size == 1:
            return write_state(store, prefix, state, self._pulse)
        return write_shared_state(
            store, prefix, self._team, state, self._layout.stored_grids(state.t, state.window)
        )

    def _flush(self) -> None:
        """The series always reaches at least as far as any state that a job might resume from."""
        if series := joined(self._parts):
            self._attempt.publish("series", int(series["t"][-1]), partial(self._write_series, series))
            self._parts = []

    def _store(self, kind: str, state: State, absorbed: Absorbed) -> None:
        self._flush()
        named = {"absorbed_by": dict(absorbed)} if any(absorbed) else {}
        write = partial(self._write_state, state)
        self._attempt.publish(kind, state.t, write, absorbed=sum(absorbed.values(), 0.0), **named)
        if state.window is None:
            self._saved_t, self._saved_at = state.t, time.monotonic()

    def observed(self, series: Series) -> None:
        self._parts.append(series)

    def snapshot(self, state: State, absorbed: Absorbed) -> None:
        self._store("snapshot", state, absorbed)

    def _verdict(self, t: int) -> tuple[str | None, bool]:
        """Why to stop, if at all, and whether a checkpoint is due."""
        self._report(t)
        reason, now = self._lease.reason_to_stop, time.monotonic()
        if not reason and now - self._sliced_at > self._spec.checkpoint_seconds:
            self._sliced_at = now
            reason = "paused for a job of higher priority" if self._outranked() else None
        return reason, now - self._saved_at > self._spec.checkpoint_seconds

    def paused(self, t: int, absorbed: Absorbed, state: Callable[[], State] | None) -> None:
        reasons, dues = zip(*self._team.gather(partial(self._verdict, t)), strict=True)
        reason = next(filter(None, reasons), None)
        if reason or dues[0]:
            self._flush()
            if state and t > self._saved_t:
                self._store("checkpoint", state(), absorbed)
            self._saved_at = time.monotonic()
        if reason:
            self._lease.renew()
            raise Interrupted(reason)
