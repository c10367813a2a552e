"""Whether rearranging the phases of a step would lose digits.

`merging` turns 0.3*(x - y) into 0.3*x and -0.3*y, whose tables are short. Near the origin that changes only
the last digit. At x = y = 10⁹ the two are rounded to 10⁻⁸, though their sum is small and was exact.
"""

from collections.abc import Hashable, Iterator, Sequence
from functools import reduce
from itertools import groupby
from operator import add

import numpy as np

from weylwalk.model.dynamics.operations import Turn, flattened
from weylwalk.model.formulas.arithmetic import Numbers
from weylwalk.model.formulas.evaluation import Leaves, evaluate
from weylwalk.model.formulas.graph import AXES, Expr, in_order
from weylwalk.model.layout import Layout
from weylwalk_worker.engine.merging import separated

TOLERANCE = 1e-12
"""How far a phase may move, in radians, or relative to the largest angle if that is above 1."""
_NEARBY = np.arange(-2, 3)
_SOME_VALUE = 0.3
"""It stands for the density and for the values of arrays, which are not known when a step is compiled."""


def _successive_angles(layout: Layout) -> Iterator[tuple[Expr, ...]]:
    """For each run of neighbouring phases, the angles by which it turns one component."""
    operations = flattened(layout.spec.dynamics.operations)
    for _, run in groupby(operations, key=type):
        phases = [operation.angles for operation in run if isinstance(operation, Turn)]
        yield from set(zip(*phases, strict=True))


def _sample(layout: Layout, angles: Sequence[Expr]) -> Leaves:
    """The sites around the corners of the initial state, in the first steps, for the outermost members."""
    spec = layout.spec
    edges = np.array([family.bounds for family in layout.families], float)
    lines = [np.unique(np.add.outer(edges[:, axis], _NEARBY)) for axis in range(spec.walk.axes)]
    members, times, *coordinates = np.ix_(np.unique([0, spec.members - 1]), np.arange(3.0), *lines)
    leaves: dict[Hashable, Numbers | float] = dict(spec.dynamics.scope.numbers)
    if spec.ensemble:
        leaves.update(spec.names.numbers(members))
    leaves.update(zip(AXES, coordinates, strict=False))
    leaves.update((part.detail, _SOME_VALUE) for part in in_order(angles) if part.op == "array")
    return {**leaves, "t": times, "density": _SOME_VALUE}


def _differ(written: Sequence[Expr], rearranged: Sequence[Expr], sample: Leaves) -> bool:
    """Whether the two products of phases differ by more than the tolerance, where they are finite."""
    angles = np.array(np.broadcast_arrays(*evaluate([*written, *rearranged], sample)))
    angles = angles.reshape(len(angles), -1)
    angles = angles[:, np.isfinite(angles).all(axis=0)]
    phases = np.exp(1j * angles)
    count = len(written)
    error = np.abs(phases[:count].prod(axis=0) - phases[count:].prod(axis=0))
    largest_angle = np.abs(angles[:count].sum(axis=0)).max(initial=1)
    return bool((error > TOLERANCE * largest_angle).any())


def may_rearrange_phases(layout: Layout) -> bool:
    """Whether the job's phases keep their values if they are added up and then separated by axis."""
    for written in _successive_angles(layout):
        rearranged = separated(reduce(add, written), layout.spec.walk.axes)
        is_changed = bool(rearranged) and list(written) != rearranged
        if is_changed and _differ(written, rearranged, _sample(layout, written)):
            return False
    return True
