"""Observations.

The device reduces the state to marginals and sums, and the host takes many of them at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import combinations

import numpy as np

from weylwalk.analysis.moments import Placement, summarise
from weylwalk.errors import InputError
from weylwalk.model import torus
from weylwalk.model.job import Evolution
from weylwalk.model.lattice import Grid, Reach, wrap
from weylwalk.model.layout import Family, Layout
from weylwalk.model.series import Series, joined
from weylwalk_worker.backends.arrays import Array
from weylwalk_worker.backends.stepping import Patch
from weylwalk_worker.engine.kernel import on_kernel_axes
from weylwalk_worker.engine.probe import DENSITY_SCALE, ProbeSums, compile_probe, home_parameter
from weylwalk_worker.engine.ring import Ring
from weylwalk_worker.methods.base import Setting
from weylwalk_worker.methods.loading import Bound, Placed
from weylwalk_worker.methods.tables import TableLayout

BATCH_BYTES = {"cpu": 2**21, "gpu": 2**26}
"""The marginals of one batch of observations: in the cache on a CPU, and many between two waits on a GPU."""
_EPOCH = 32
_SMALL_BYTES = 2**20


@dataclass(frozen=True)
class _Taken:
    grid: Grid
    patch: Patch
    probe: Bound

    def plane(self, a: int, b: int) -> Array:
        """(time, a, b): the density summed over the lattice's other axis."""
        planes = {(0, 1): self.patch.xy, (0, 2): self.patch.xz, (1, 2): self.patch.yz}
        return planes[a, b] if len(self.grid.shape) == 3 else self.patch.xz

    def line(self, axis: int) -> Array:
        last = len(self.grid.shape) - 1
        return self.plane(axis, last).sum(axis=2) if axis < last else self.patch.xz.sum(axis=1)


@dataclass(frozen=True)
class Sitting:
    """Observations at `times` of one parity, each of the sites that the state has at the time `horizon`."""

    times: np.ndarray
    horizon: int
    taken: list[_Taken] = field(default_factory=list)


def placed_probe(setting: Setting, family: Family, tables: TableLayout) -> Placed:
    layout = setting.layout
    spec = layout.spec
    home = np.array(spec.start or (0,) * spec.walk.axes)
    home = wrap(home, np.array(spec.period)) if spec.period else home
    numbers = {home_parameter(axis): x for axis, x in enumerate(home.tolist())}
    numbers[DENSITY_SCALE] = setting.density_scale
    corners = [parity for t in range(2) for parity in layout.parities(family, t)]
    return Placed(compile_probe(spec.dynamics, scaled=setting.density_scale != 1), tables, corners, numbers)


class Observer:
    """Makes room for the observations of one family, on the sites of a ring."""

    def __init__(self, setting: Setting, family: Family, ring: Ring) -> None:
        self._setting, self._family, self._ring = setting, family, ring

    @cached_property
    def _probe(self) -> Bound:
        setting, tables = self._setting, TableLayout(self._ring, self._setting.backend.stepping.padding)
        return Bound(placed_probe(setting, self._family, tables), setting.workshop)

    def patch(self, sitting: Sitting, grid: Grid) -> Patch:
        xp, count, (nx, ny, nz) = self._setting.backend.xp, len(sitting.times), on_kernel_axes(grid.shape, 1)
        course = self._probe.course(grid.origin, (0,) * len(grid.origin), sitting.times)
        xy, yz = (
            (xp.zeros((count, nx, ny)), xp.zeros((count, ny, nz))) if len(grid.shape) == 3 else (None, None)
        )
        tallies = xp.zeros((count, len(self._probe.program.kernel.tallies)))
        patch = Patch(self._probe.loaded, course, (nx, ny, nz), tallies, xp.zeros((count, nx, nz)), xy, yz)
        sitting.taken.append(_Taken(grid, patch, self._probe))
        return patch


def next_sittings(setting: Setting, times: np.ndarray) -> list[Sitting]:
    """For as many of the first `times` as make one batch.

    While a growing state is small, many times share the sites of a later one. Which one depends on t alone,
    so the rounding of a series does not depend on where a run pauses.
    """
    spec, layout, sittings = setting.spec, setting.layout, list[Sitting]()
    room: float = BATCH_BYTES[setting.backend.name]
    while len(times) and (room > 0 or not sittings):
        horizon = spec.t if spec.period else min(spec.t, int(times[0]) | (_EPOCH - 1))
        if not spec.period and layout.state_bytes(horizon) > _SMALL_BYTES:
            horizon = int(times[0])
        shapes = [
            on_kernel_axes(grid.shape, 1)
            for family in layout.families
            for grid in layout.grids(family, horizon)
        ]
        each = 8 * sum(
            nx * nz + (nx + nz) * ny * (spec.walk.axes == 3) + spec.walk.size**2 for nx, ny, nz in shapes
        )
        count = min(int(np.searchsorted(times, horizon, "right")), max(1, int(room // each)))
        for parity in range(2):
            if len(own := times[:count][times[:count] % 2 == parity]):
                sittings.append(Sitting(own, horizon - (horizon - parity) % 2))
        times, room = times[count:], room - count * each
    return sittings


def placement(
    layout: Layout, axis: int, line: torus.Line, times: np.ndarray, source: Sequence[Reach] | None
) -> Placement:
    """From the marginal along an axis, with a row for each of the `times`."""
    period = layout.spec.period
    if not period:
        cuts = np.full(len(times), (line[0][0] + line[0][-1]) // 2)
    elif source:
        (center, first, last), (down, up) = source[axis], layout.growth[axis]
        cuts = torus.cuts(line, period[axis], center, first - down * times, last + up * times)
    else:
        cuts = np.array([torus.cut((line[0], p), period[axis], None) for p in line[1]])
    return Placement.of(line, cuts, period[axis] if period else 0)


def _long_line(setting: Setting, sitting: Sitting, source: Sequence[Reach] | None) -> Placement | None:
    """A line's marginal is as long as the state, so ranks add up moments, unless a cut must be found."""
    layout, times, (period,) = setting.layout, sitting.times, setting.spec.period or (0,)
    ((_, first, last),) = layout.spread(tuple(source) if source else None, int(times[-1])) or [
        Reach(0, 0, period)
    ]
    if period and last - first >= period:
        return None
    middle = np.array(layout.families[0].bounds[0]).sum(keepdims=True) // 2
    cuts = placement(layout, 0, (middle, np.zeros((len(times), 1))), times, source).cut

    def own() -> list[np.ndarray]:
        lines = [(part.grid.coordinates(0), setting.backend.to_host(part.line(0))) for part in sitting.taken]
        places = [Placement.of(line, cuts, period) for line in lines]
        return [
            np.stack([p.sum(axis=1), at.offset, at.variance])
            for (_, p), at in zip(lines, places, strict=True)
        ]

    weights, offsets, variances = np.stack(
        [part for parts in setting.team.gather(own) for part in parts], axis=1
    )
    weights /= np.where((total := weights.sum(axis=0)) == 0, 1, total)
    offset = (weights * offsets).sum(axis=0)
    return Placement(cuts, period, offset, (weights * (variances + (offsets - offset) ** 2)).sum(axis=0))


def _placements(setting: Setting, sitting: Sitting, source: Sequence[Reach] | None) -> list[Placement]:
    axes, to_host = range(setting.spec.walk.axes), setting.backend.to_host
    if len(axes) == 1 and setting.team.size > 1 and (place := _long_line(setting, sitting, source)):
        return [place]
    gathered = setting.team.gather(
        lambda: [[(part.grid.coordinates(a), to_host(part.line(a))) for a in axes] for part in sitting.taken]
    )
    lines = (torus.merged([part[axis] for parts in gathered for part in parts]) for axis in axes)
    return [placement(setting.layout, axis, line, sitting.times, source) for axis, line in enumerate(lines)]


def require_finite(sums: np.ndarray, spec: Evolution) -> None:
    if not np.isfinite(sums).all():
        raise InputError(
            "the state is no longer finite: a formula, the potential or the nonlinearity is too large "
            f"for {spec.precision} precision"
        )


def _cross(setting: Setting, sitting: Sitting, places: Sequence[Placement]) -> np.ndarray:
    xp, cross = setting.backend.xp, np.zeros((len(sitting.times), len(places), len(places)))
    for a, b in combinations(range(len(places)), 2):
        for taken in sitting.taken:
            left, right = (
                xp.asarray(places[axis].from_mean(taken.grid.coordinates(axis))) for axis in (a, b)
            )
            product = xp.matmul(xp.matmul(left[:, None], taken.plane(a, b)), right[..., None])
            cross[:, a, b] += setting.backend.to_host(product).ravel()
    return cross


def _observed(setting: Setting, sitting: Sitting, source: Sequence[Reach] | None) -> Series:
    spec, to_host, team = setting.spec, setting.backend.to_host, setting.team
    sitting.taken.sort(key=lambda taken: taken.grid.origin)  # Families may have come in any order.
    gathered = team.gather(
        lambda: [taken.probe.sums(to_host(taken.patch.tallies), sitting.times) for taken in sitting.taken]
    )
    tallies = np.array([part for parts in gathered for part in parts])
    require_finite(tallies[..., : spec.walk.size], spec)
    sums, places = ProbeSums.of(tallies.sum(axis=0), spec.walk.size), _placements(setting, sitting, source)
    cross = reduce(np.add, team.gather(lambda: _cross(setting, sitting, places)))
    series = {"t": sitting.times} | summarise(
        sums.rho,
        sums.fourth,
        cross,
        places,
        spec.period,
        dtype=spec.dtype,
        density_scale=setting.density_scale,
    )
    measures = {
        measure.name: values for measure, values in zip(spec.dynamics.measures, sums.measures.T, strict=True)
    }
    return series | {"return_probability": sums.at_home} | measures


def observed(setting: Setting, sittings: Sequence[Sitting], source: Sequence[Reach] | None) -> Series:
    """The series of a batch that the device has been given. `source` is where the state lay on its torus."""
    series = joined([_observed(setting, sitting, source) for sitting in sittings])
    order = np.argsort(series["t"])
    return {name: values[order] for name, values in series.items()}


def with_absorbed(series: Series, absorbed: np.ndarray) -> Series:
    """It follows the entropy, where scripts that count the columns of a table have always found it."""
    items = list(series.items())
    place = list(series).index("entropy") + 1
    return dict([*items[:place], ("absorbed", absorbed), *items[place:]])
