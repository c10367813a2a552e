"""Running a walk on a group or a graph under a lease."""

from collections.abc import Callable
from functools import partial

from weylwalk.model.graphs.job import GraphJob
from weylwalk.model.series import Series
from weylwalk.store.graphs import Moment, read_network, write_moment, write_vertices
from weylwalk.store.group import Group
from weylwalk_worker.backends.interface import Backend
from weylwalk_worker.methods.graphs.controller import GraphController
from weylwalk_worker.methods.graphs.course import Course, lay_out
from weylwalk_worker.service.attempt import Attempt
from weylwalk_worker.service.keeping import Keeping
from weylwalk_worker.service.tenure import Tenure


class GraphRun:
    def __init__(self, attempt: Attempt[Tenure], spec: GraphJob, outranked: Callable[[], bool]) -> None:
        self._attempt = attempt
        self._spec = spec
        self._keeping = Keeping(attempt, spec, [*spec.observation_times, spec.t], outranked)

    def _course(self) -> Course:
        """Each try lays the graph out again, and finds its vertices in the same order."""
        attempt, uploads = self._attempt, self._spec.uploads.values()
        inputs = {name: read_network(Group(attempt.store, f"uploads/{name}")) for name in uploads}
        vertices, course = lay_out(self._spec, inputs, attempt.lease.check)
        if not attempt.of_kind("graph"):
            attempt.publish("graph", 0, partial(write_vertices, vertices=vertices))
        return course

    def run(self, backend: Backend) -> None:
        keeping = self._keeping
        if not keeping.remaining.snapshots and self._attempt.of_kind("graph"):
            return
        start = partial(GraphController, self._spec, self._course(), backend)
        if keeping.remaining.snapshots:
            controller = keeping.resume(lambda item: start(self._attempt.open(item))) or start()
            observed_until = (
                keeping.remaining.observations[0] - 1 if len(keeping.remaining.observations) else self._spec.t
            )
            controller.run(keeping.remaining.snapshots, int(observed_until), self)

    def _store(self, kind: str, moment: Moment) -> None:
        write = partial(write_moment, moment=moment, pulse=self._attempt.lease.check_held)
        self._keeping.store(kind, moment.t, write, whole=True)

    def observed(self, series: Series) -> None:
        self._keeping.observed(series)

    def snapshot(self, moment: Moment) -> None:
        self._store("snapshot", moment)

    def paused(self, t: int, moment: Callable[[], Moment]) -> None:
        self._keeping.pause(t, t / self._spec.t, lambda: self._store("checkpoint", moment()))
