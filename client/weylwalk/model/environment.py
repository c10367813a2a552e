"""The leaves of formulas on a grid of sites."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from weylwalk.model.formulas.evaluation import Leaves
from weylwalk.model.formulas.graph import AXES, Expr, in_order
from weylwalk.model.lattice import Grid, Period, wrap
from weylwalk.model.state import State, paste


@dataclass(frozen=True)
class Environment:
    """What a job's formulas refer to: the value of each parameter, and `arrays` by their keys in the job."""

    dimension: int
    numbers: Leaves
    arrays: Mapping[str, State]
    period: Period

    def with_numbers(self, more: Leaves) -> "Environment":
        return replace(self, numbers={**self.numbers, **more})

    def _array(self, key: str, offset: tuple[int, ...], grid: Grid) -> np.ndarray:
        values = np.zeros((1, *grid.shape), complex)
        if self.arrays[key].blocks:
            moved = replace(grid, origin=tuple(np.add(grid.origin, offset).tolist()))
            paste(self.arrays[key], values, moved, self.period)
        return values[0].real

    def on(self, grid: Grid, roots: Iterable[Expr]) -> Leaves:
        """All but t and density, in shapes that broadcast to that of `grid`."""
        leaves = dict(self.numbers)
        for axis, x in enumerate(np.ix_(*map(grid.coordinates, range(len(grid.shape))))):
            leaves[AXES[axis]] = (wrap(x, self.period[axis]) if self.period else x).astype(float)
        for part in in_order(roots):
            match part.op, part.detail:
                case "array", (str(key), tuple(offset)):
                    leaves[part.detail] = self._array(key, offset, grid)
        return leaves


def only_along(grid: Grid, depends: frozenset[str]) -> Grid:
    """The grid, cut down to one cell on each axis that a formula does not depend on."""
    return replace(
        grid, shape=tuple(n if a in depends else min(n, 1) for a, n in zip(AXES, grid.shape, strict=False))
    )
