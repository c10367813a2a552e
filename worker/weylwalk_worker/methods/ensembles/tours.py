"""The way of one family through an ensemble's times. It is the same for every member."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from weylwalk.model.lattice import Grid, Reach
from weylwalk.model.layout import Family
from weylwalk.model.outputs import Outputs
from weylwalk_worker.backends.flocks import Glance, Tour
from weylwalk_worker.engine.kernel import on_kernel_axes
from weylwalk_worker.engine.ring import Frame
from weylwalk_worker.methods.base import Setting
from weylwalk_worker.methods.observation import placed_probe
from weylwalk_worker.methods.tables import TableLayout
from weylwalk_worker.methods.track import placed_step

MAX_STEPS = 2**13
MAX_LOOKS = 2**9
MAX_KEPT = 2**15
"""A leg ends once it has so many steps, observations, or densities for each member."""
_CACHED_LEGS = 256


@dataclass(frozen=True)
class Leg:
    """The steps from `start` to `stop`, with the `rows` of the series and the `snapshots` that it takes.

    If it has `wrapped` a torus, moments cannot be taken until the densities have shown where to cut it.
    """

    start: int
    stop: int
    rows: slice
    snapshots: list[int]
    wrapped: bool


def wrapping_time(outputs: Outputs, source: Sequence[Reach] | None) -> float:
    """From then on the light cone goes round the torus."""
    period = outputs.spec.period
    if not period:
        return np.inf
    axes = zip(period, source or (), outputs.layout.growth, strict=False)
    gaps = [(length - (last - first), down + up) for length, (_, first, last), (down, up) in axes]
    return min((0 if gap <= 0 else gap / speed if speed else np.inf for gap, speed in gaps), default=0)


def legs(outputs: Outputs, source: Sequence[Reach] | None, after: int | None = None) -> Iterator[Leg]:
    """The legs of the whole evolution, or of what is left once the time `after` has been recorded."""
    times, last, snapshots = outputs.times, outputs.spec.t, np.array(outputs.spec.snapshot_times)
    first_wrapped = int(np.searchsorted(times, wrapping_time(outputs, source)))
    sites = outputs.layout.state_bytes(last) // (outputs.spec.walk.size * outputs.spec.dtype.itemsize)
    start = row = taken = 0
    if after is not None:
        start = after
        row = int(np.searchsorted(times, after, "right"))
        taken = int(np.searchsorted(snapshots, after, "right"))
    while row < len(times):
        wrapped = row >= first_wrapped
        most = min(len(times), row + min(MAX_LOOKS, max(1, MAX_KEPT // sites) if wrapped else MAX_LOOKS))
        most = most if wrapped else min(most, first_wrapped)
        stop = min(start + MAX_STEPS, int(times[most - 1]))
        rows, due = (int(np.searchsorted(each, stop, "right")) for each in (times, snapshots))
        yield Leg(start, stop, slice(row, rows), snapshots[taken:due].tolist(), wrapped)
        start, row, taken = stop, rows, due


@dataclass(frozen=True)
class Stretch:
    """A leg for one family. Glance n is at `times[n]`, at the sites `grids[n]`.

    `looks` (row, sublattice) numbers the glances of the series, and `keeps` those of the snapshots.
    """

    tour: Tour
    times: np.ndarray
    grids: list[Grid]
    looks: np.ndarray
    keeps: list[int]

    @cached_property
    def origins(self) -> np.ndarray:
        return np.array([grid.origin for grid in self.grids])

    def density(self, densities: np.ndarray, n: int) -> np.ndarray:
        """(member, x, y, z) of glance n, from all that the tour kept."""
        grid, first = self.grids[n], self.tour.glances[n].kept or 0
        return densities[:, first : first + grid.size].reshape(len(densities), *grid.shape)


class Route:
    """`source` is where the members start on their torus."""

    def __init__(
        self, setting: Setting, outputs: Outputs, family: Family, source: Sequence[Reach] | None
    ) -> None:
        self._outputs, self._source, self.family = outputs, source, family
        self.frame = Frame(setting.layout, family)
        self.step = placed_step(setting, self.frame, TableLayout(self.frame.ring, 0))
        self.probe = placed_probe(setting, family, TableLayout(self.frame.ring, 0))
        self._made: dict[tuple[int, int], Stretch] = {}

    def _observed(self, t: int, wrapped: bool) -> list[Grid]:
        """On a torus that has not wrapped, the light cone, in the coordinates of the infinite lattice."""
        layout = self._outputs.layout
        if wrapped or not self._source:
            return layout.grids(self.family, t)
        cone = [(first, last) for _, first, last in layout.spread(tuple(self._source), t) or ()]
        return [Grid.within(parity, layout.spacing, cone) for parity in layout.parities(self.family, t)]

    def _make(self, leg: Leg) -> Stretch:
        outputs, frame, spec = self._outputs, self.frame, self._outputs.spec
        wanted = [
            (t, False, g) for t in outputs.times[leg.rows].tolist() for g in self._observed(t, leg.wrapped)
        ]
        for t in leg.snapshots:
            windows = (grid.crop(spec.window) for grid in outputs.layout.grids(self.family, t))
            wanted += [(t, True, grid) for grid in windows if grid.size]
        wanted.sort(key=lambda glance: glance[:2])
        glances, kept = [], 0
        for t, snapshot, grid in wanted:
            slot, (shift,) = frame.locate(grid, np.array([t]))
            keeps, shape = snapshot or leg.wrapped, on_kernel_axes(grid.shape, 1)
            glances.append(
                Glance(
                    t - leg.start, slot * spec.walk.size, (*shift.tolist(),), shape, kept if keeps else None
                )
            )
            kept += grid.size * keeps
        grids, steps = [grid for *_, grid in wanted], np.arange(leg.start, leg.stop + 1)
        origins = np.array([grid.origin for grid in grids], int).reshape(-1, spec.walk.axes)
        itineraries = self.step.itinerary(frame.corners(steps[:-1]).T), self.probe.itinerary(origins.T)
        tour = Tour(itineraries[0], frame.extent.after(steps), glances, itineraries[1], kept)
        snapshots = np.array([snapshot for _, snapshot, _ in wanted], bool)
        looks = np.flatnonzero(~snapshots).reshape(-1, len(self.family.parities))
        return Stretch(
            tour, np.array([t for t, *_ in wanted]), grids, looks, np.flatnonzero(snapshots).tolist()
        )

    def stretch(self, leg: Leg) -> Stretch:
        """Those of the first legs are kept for the next flock."""
        key = leg.start, leg.rows.start
        stretch = self._made.get(key) or self._make(leg)
        if len(self._made) < _CACHED_LEGS:
            self._made[key] = stretch
        return stretch
