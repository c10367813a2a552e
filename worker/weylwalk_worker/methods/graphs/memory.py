"""Walks on groups and graphs whose results stay in memory."""

import time
from collections.abc import Callable, Mapping
from functools import partial

from weylwalk.model.graphs.job import GraphJob
from weylwalk.model.graphs.network import Network
from weylwalk.model.series import Series, joined
from weylwalk.results.graph import GraphResult
from weylwalk.results.result import item_name
from weylwalk.store.base import Store
from weylwalk.store.graphs import Moment, write_moment, write_vertices
from weylwalk.store.memory import MemoryStore
from weylwalk.store.series import write_series
from weylwalk.support.bar import Report, silent
from weylwalk.support.tables import Keys
from weylwalk_worker.backends.interface import Backend
from weylwalk_worker.methods.graphs.controller import GraphController
from weylwalk_worker.methods.graphs.course import Course, lay_out


class _Keeper:
    def __init__(self, last: int, report: Report) -> None:
        self._last, self._report = last, report
        self.store, self.items, self.parts = MemoryStore(), list[Keys](), list[Series]()

    def keep(self, kind: str, t: int, write: Callable[[Store, str], Keys]) -> None:
        self.items.append(write(self.store, path := item_name(kind, t)) | {"kind": kind, "path": path})

    def course(self, spec: GraphJob, inputs: Mapping[str, Network]) -> Course:
        vertices, course = lay_out(spec, inputs, lambda: None)
        self.keep("graph", 0, partial(write_vertices, vertices=vertices))
        return course

    def observed(self, series: Series) -> None:
        self.parts.append(series)

    def snapshot(self, moment: Moment) -> None:
        self.keep("snapshot", moment.t, partial(write_moment, moment=moment, pulse=lambda: None))

    def paused(self, t: int, moment: Callable[[], Moment]) -> None:
        self._report(t / self._last, f"t = {t}/{self._last}")


def graph_in_memory(
    spec: GraphJob, inputs: Mapping[str, Network], record: Keys, backend: Backend, report: Report = silent
) -> GraphResult:
    started, keeper = time.perf_counter(), _Keeper(spec.t, report)
    GraphController(spec, keeper.course(spec, inputs), backend).run(spec.snapshot_times, -1, keeper)
    keeper.keep("series", spec.t, partial(write_series, series=joined(keeper.parts)))
    timings = {"total": time.perf_counter() - started}
    return GraphResult(record | {"items": keeper.items, "timings": timings}, keeper.store)
