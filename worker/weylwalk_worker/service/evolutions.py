"""Running an evolution on a lattice under a lease."""

from collections.abc import Callable
from functools import partial

from weylwalk.model.job import Evolution
from weylwalk.model.layout import Layout
from weylwalk.model.series import Series
from weylwalk.model.state import State
from weylwalk.store.base import Store
from weylwalk.store.group import Group
from weylwalk.store.snapshot import read_state, write_state
from weylwalk.support.tables import Keys
from weylwalk_worker.backends.interface import Backend
from weylwalk_worker.backends.team import DOWN, UP
from weylwalk_worker.methods.base import Setting
from weylwalk_worker.methods.catalogue import evolver_for
from weylwalk_worker.methods.controller import Absorbed, Controller
from weylwalk_worker.service.attempt import Attempt
from weylwalk_worker.service.keeping import Keeping
from weylwalk_worker.service.shared_snapshots import write_shared_state
from weylwalk_worker.service.tables import StoredPlanes
from weylwalk_worker.service.tenure import Tenure


def read_inputs(store: Store, spec: Evolution) -> dict[str, State]:
    return {name: read_state(Group(store, f"uploads/{name}")) for name in spec.uploads.values()}


class EvolutionRun:
    """In a team every rank has one."""

    def __init__(
        self, attempt: Attempt[Tenure], spec: Evolution, method: str, outranked: Callable[[], bool]
    ) -> None:
        self._attempt = attempt
        self._spec = spec
        self._keeping = Keeping(attempt, spec, spec.observation_times, outranked)
        self._evolver = evolver_for(spec, method)
        self._lease, self._team, self._layout = attempt.lease, attempt.team, Layout(spec)
        self._stepping = False

    def _pulse(self) -> None:
        """Once it steps, a job stops only at a pause, where all ranks agree and a checkpoint is written."""
        if self._stepping:
            self._lease.check_held()
        else:
            self._lease.check()

    def _start(self, backend: Backend) -> Controller:
        attempt, spec = self._attempt, self._spec

        def controller(item: Keys | None = None) -> Controller:
            resumed = read_state(attempt.open(item)) if item else None
            setting = Setting(
                spec,
                self._layout,
                backend,
                read_inputs(attempt.store, spec),
                resumed,
                self._pulse,
                StoredPlanes(attempt.store),
                self._team,
            )
            return Controller(
                setting, self._evolver, item and item.get("absorbed_by", {"": item["absorbed"]})
            )

        return (self._evolver.gradual and self._keeping.resume(controller)) or self._team.each(controller)

    def run(self, backend: Backend) -> None:
        attempt = self._attempt
        keeping = self._keeping
        if not keeping.remaining.snapshots:
            return
        self._team.sent.clear()
        controller = self._start(backend)
        self._stepping = self._evolver.gradual
        self._lease.report(keeping.saved_t, self._layout.work_done(keeping.saved_t, self._evolver.gradual))
        controller.run(keeping.remaining.snapshots, keeping.remaining.observations.tolist(), self)
        if self._team.size > 1:
            attempt.timings["halo_bytes"] = sum(
                self._team.gather(lambda: self._team.sent[UP] + self._team.sent[DOWN])
            )

    def _write_state(self, state: State, store: Store, prefix: str) -> Keys:
        if self._team.size == 1:
            return write_state(store, prefix, state, self._pulse)
        return write_shared_state(
            store, prefix, self._team, state, self._layout.stored_grids(state.t, state.window)
        )

    def _store(self, kind: str, state: State, absorbed: Absorbed) -> None:
        named = {"absorbed_by": dict(absorbed)} if any(absorbed) else {}
        write, total = partial(self._write_state, state), sum(absorbed.values(), 0.0)
        self._keeping.store(kind, state.t, write, state.window is None, absorbed=total, **named)

    def observed(self, series: Series) -> None:
        self._keeping.observed(series)

    def snapshot(self, state: State, absorbed: Absorbed) -> None:
        self._store("snapshot", state, absorbed)

    def paused(self, t: int, absorbed: Absorbed, state: Callable[[], State] | None) -> None:
        checkpoint = (lambda: self._store("checkpoint", state(), absorbed)) if state else None
        self._keeping.pause(t, self._layout.work_done(t, self._evolver.gradual), checkpoint)
