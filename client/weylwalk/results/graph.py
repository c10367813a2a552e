"""The result of a walk on a group or a graph."""

from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from weylwalk.model.arguments import as_flag
from weylwalk.model.graphs.job import GraphJob, Source
from weylwalk.model.graphs.observables import series_of, tallies_of
from weylwalk.model.graphs.state import GraphState, Vertices
from weylwalk.model.series import Series
from weylwalk.results.result import Result
from weylwalk.store.graphs import read_vertices
from weylwalk.store.group import Group

if TYPE_CHECKING:
    import xarray

_PIECE = 2**20


class GraphResult(Result):
    @cached_property
    def _spec(self) -> GraphJob:
        return GraphJob.parse(self.record["job"])

    @cached_property
    def _vertices(self) -> Vertices:
        return read_vertices(self._only("graph"))

    def _at(self, t: int) -> Group:
        return self._group(next(item for item in self._items("snapshot") if item["t"] == t))

    def snapshot(self, t: int | None = None) -> GraphState:  # type: ignore[override]
        """The state at `t`; the last one by default."""
        read = partial(self._at(t := self._time(t)).read, "psi")
        return GraphState(t, self._spec.walk, lambda: self._vertices, read, partial(self._by_distance, t))

    def _count(self, t: int) -> int:
        """The vertices of a snapshot."""
        return self._at(t).shape("probability")[0]

    def _by_distance(self, t: int, name: str = "probability") -> np.ndarray:
        """The sum of a snapshot's array over the vertices at each distance, with few in memory at once."""
        group, graph, count = self._at(t), self._only("graph"), self._count(t)
        sums: np.ndarray = np.zeros(1)
        for start in range(0, count, _PIECE):
            cells = (slice(start, min(count, start + _PIECE)),)
            own = np.bincount(graph.read("distance", cells) + 1, group.read(name, cells), len(sums))
            sums = own + np.pad(sums, (0, len(own) - len(sums)))
        return sums[1:]

    def distribution(self, t: int | None = None) -> "xarray.DataArray":
        """The probability at each vertex at a snapshot's time, the last by default.

        Beside it are `time_average`, its mean over the times 0 to t, and `distance`. On a group, the vertex n
        is the element in row n of the snapshot's `positions`.
        """
        import xarray

        group, vertices = self._at(t := self._time(t)), self._vertices
        p = group.read("probability")
        coordinates = {
            "vertex": vertices.network.names[: len(p)],
            "distance": ("vertex", vertices.distance[: len(p)]),
            "time_average": ("vertex", group.read("visits") / (t + 1)),
        }
        return xarray.DataArray(p, coordinates, "vertex", "probability", {"t": t})

    def _from_snapshots(self, times: list[int]) -> Series:
        vertices, each = self._vertices, (self._at(t).read("probability") for t in times)
        tallies = [tallies_of(p, vertices.distance[: len(p)], vertices.marks[: len(p)]) for p in each]
        point = isinstance(self._spec.initial, Source)
        return series_of(np.array(times), np.array(tallies), point=point, search=bool(vertices.marks.any()))

    def observe(
        self, t: int | None = None, *, snapshots: bool = False, mean: bool = False
    ) -> "xarray.Dataset":
        """The series that the worker recorded; with `snapshots`, or for the single time `t`, from those."""
        import xarray

        snapshots, _ = as_flag("snapshots", snapshots), as_flag("mean", mean)
        series = self._series() if t is None and not snapshots else {}
        if not series:
            series = self._from_snapshots(self.times if t is None and self.times else [self._time(t)])
        return xarray.Dataset({name: ("t", values) for name, values in series.items()})
