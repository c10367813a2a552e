"""What an ensemble records of each member: one row of numbers, with its series and its distributions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from weylwalk.errors import InputError
from weylwalk.model.ensemble import Ensemble
from weylwalk.model.fields import AXES
from weylwalk.model.job import Evolution
from weylwalk.model.lattice import Grid
from weylwalk.model.layout import Layout
from weylwalk.model.series import DIMENSIONS, ERROR, is_column
from weylwalk.model.state import outer_index
from weylwalk.support.units import size_text

MAX_ROW = 2 * 10**8
MAX_NUMBERS = 10**10
"""In the series of all the members, and again in the averages at all the points."""
_RESERVED = ("realisation", "realisations", "probability", "standard_error", "t")


@dataclass(frozen=True)
class Variable:
    """An array of one member, which lies in its row from the column `start` on."""

    name: str
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    start: int

    @property
    def lengths(self) -> dict[str, int]:
        return dict(zip(self.dimensions, self.shape, strict=True))

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))

    def of(self, rows: np.ndarray) -> np.ndarray:
        """A view of rows (…, column), as (…, *shape)."""
        return rows[..., self.columns].reshape(*rows.shape[:-1], *self.shape)


def _count_coordinates(grids: Sequence[Grid], axis: int) -> int:
    """The number of distinct coordinates along an axis, in grids of one spacing, without listing them."""
    count = 0
    counted_until: dict[int, int] = {}
    for grid in sorted(grids, key=lambda grid: grid.origin[axis]):
        first = grid.origin[axis]
        spacing = grid.spacing[axis]
        stop = first + spacing * grid.shape[axis]
        start = max(first, counted_until.get(first % spacing, first))
        count += max(0, stop - start) // spacing
        counted_until[first % spacing] = max(start, stop)
    return count


class Outputs:
    """The series is taken at `times`: those of the observations, or else those of the snapshots."""

    def __init__(self, spec: Evolution) -> None:
        assert spec.ensemble
        self.spec, self.layout = spec, Layout(spec)
        self.ensemble: Ensemble = spec.ensemble
        self.times = np.array(spec.observation_times or spec.snapshot_times)
        self._cells: dict[tuple[int, Grid], tuple[slice | np.ndarray, ...]] = {}
        self.series: dict[str, Variable] = {}
        self.series_columns, lengths = (
            0,
            {"axis": spec.walk.axes, "other_axis": spec.walk.axes, "spin_axis": 3},
        )
        for name in self._names():
            inner = DIMENSIONS.get(name, ())
            shape = (len(self.times), *(lengths[dimension] for dimension in inner))
            self.series[name] = Variable(name, ("t", *inner), shape, self.series_columns)
            self.series_columns += math.prod(shape)

    def _names(self) -> list[str]:
        """Those of a single job's series, in their order."""
        dynamics = self.spec.dynamics
        return [
            *("norm", "mean", "covariance"),
            *["spin"] * (dynamics.components in (2, 4)),
            "entropy",
            *["absorbed"] * bool(dynamics.absorbers),
            *("participation_ratio", "return_probability"),
            *(measure.name for measure in dynamics.measures),
            *filter(None, dynamics.absorbers),
        ]

    def grids(self, t: int) -> list[Grid]:
        """The sites of the distribution at `t`."""
        return self.layout.stored_grids(t, self.spec.window)

    def coordinates(self, t: int) -> dict[str, np.ndarray]:
        """Where sublattices interleave, these are their union, and what is not a site holds 0."""
        grids = self.grids(t)
        return {
            name: np.unique(np.concatenate([np.zeros(0, int), *(grid.coordinates(axis) for grid in grids)]))
            for axis, name in enumerate(AXES[: self.spec.walk.axes])
        }

    def cells(self, t: int, grid: Grid) -> tuple[slice | np.ndarray, ...]:
        """Where some of its sites lie in the distribution at `t`."""
        if (t, grid) not in self._cells:
            axes = self.coordinates(t).values()
            self._cells[t, grid] = outer_index(
                [x.searchsorted(grid.coordinates(a)) for a, x in enumerate(axes)]
            )
        return self._cells[t, grid]

    @cached_property
    def distributions(self) -> dict[int, Variable]:
        found, start = {}, self.series_columns
        for t in self.spec.snapshot_times:
            grids = self.grids(t)
            names = AXES[: self.spec.walk.axes]
            lengths = {name: _count_coordinates(grids, axis) for axis, name in enumerate(names)}
            found[t] = Variable("probability", tuple(lengths), tuple(lengths.values()), start)
            start = found[t].columns.stop
        return found

    @property
    def columns(self) -> int:
        return self.distributions[self.spec.t].columns.stop

    @property
    def member_bytes(self) -> int:
        """What the result holds of each member."""
        return 8 * self.series_columns * (self.ensemble.keep == "members")

    @property
    def point_bytes(self) -> int:
        """What it holds of each point: the averages, and their errors if there are several realisations."""
        return 8 * self.columns * min(2, self.ensemble.realisations)

    def _require_names_apart(self) -> None:
        own = [*self.series, *(name + ERROR for name in self.series)]
        taken = [*_RESERVED, *{dimension for names in DIMENSIONS.values() for dimension in names}, *own]
        folded = [name.lower() for name in taken]
        if twice := [name for name in own if folded.count(name.lower()) > 1]:
            raise InputError(f"an ensemble's result would have two variables named {twice[0]!r}: rename one")
        if clashes := [name for name in self.ensemble.over if name in taken or is_column(name)]:
            raise InputError(
                f"ensemble.over.{clashes[0]}: the result has another use for this name; rename the parameter"
            )

    def require_within_limits(self) -> None:
        self._require_names_apart()
        ensemble, spec = self.ensemble, self.spec
        sites = self.layout.stored_bytes() / (spec.walk.size * spec.dtype.itemsize)
        if sites + self.series_columns > MAX_ROW:
            raise InputError(
                f"each member would record about {sites + self.series_columns:.3g} numbers; "
                f"the limit is {MAX_ROW:.0e}: ask for fewer snapshots, or a [region]"
            )
        if (size := ensemble.size * self.member_bytes) > 8 * MAX_NUMBERS:
            raise InputError(
                f"the series of {ensemble.size} members would take {size_text(size)}; the limit is "
                f'{size_text(8 * MAX_NUMBERS)}: set ensemble.keep = "mean", or a larger observe_every'
            )
        if (size := ensemble.points * self.point_bytes) > 8 * MAX_NUMBERS:
            raise InputError(
                f"the averages at {ensemble.points} points would take {size_text(size)}; the limit is "
                f"{size_text(8 * MAX_NUMBERS)}: ask for fewer points or times, or a [region]"
            )
