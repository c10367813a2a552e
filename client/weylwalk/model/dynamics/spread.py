"""Where one step can carry amplitude, from the pattern of its operations alone."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from weylwalk.model.dynamics.operations import Displacement, Mix, Move, Operation, Superpose, reads_density
from weylwalk.model.dynamics.rules import Rule


@dataclass(frozen=True)
class Travel:
    """Some displacements: the parities that they have, and per axis the least and the greatest of them."""

    parities: tuple[Displacement, ...]
    limits: tuple[tuple[int, int], ...]

    @classmethod
    def none(cls, dimension: int) -> "Travel":
        return cls(((0,) * dimension,), ((0, 0),) * dimension)

    def moved(self, by: Displacement) -> "Travel":
        parities = tuple(tuple((p + d) % 2 for p, d in zip(own, by, strict=True)) for own in self.parities)
        return Travel(parities, tuple((lo + d, hi + d) for (lo, hi), d in zip(self.limits, by, strict=True)))


def _union(travels: Iterable[Travel]) -> Travel:
    parts = list(dict.fromkeys(travels))
    parities = tuple(dict.fromkeys(parity for part in parts for parity in part.parities))
    axes = zip(*(part.limits for part in parts), strict=True)
    return Travel(parities, tuple((min(lo for lo, _ in axis), max(hi for _, hi in axis)) for axis in axes))


class Spread:
    """How far the operations of a step, and parts of them, can carry amplitude.

    `step` is the travel of a whole step, `midway` of any part of one, and `before[rule]` up to a rule.
    `before_density` has the travel up to each operation that reads the density.
    """

    def __init__(self, operations: Sequence[Operation], dimension: int, components: int) -> None:
        self.midway = Travel.none(dimension)
        self.before: dict[Rule, Travel] = {}
        self.before_density: list[Travel] = []
        self.step = _union(self._follow(operations, dict.fromkeys(range(components), self.midway)).values())

    def _follow(self, operations: Sequence[Operation], travels: dict[int, Travel]) -> dict[int, Travel]:
        """By component. One that is certain to be zero is left out."""
        for operation in operations:
            for rule in operation.rules:
                self.before[rule] = _union(travels.values())
            if reads_density(operation):
                self.before_density.append(_union(travels.values()))
            if isinstance(operation, Move):
                travels = {c: own.moved(operation.displacements[c]) for c, own in travels.items()}
                self.midway = _union([self.midway, *travels.values()])
            elif isinstance(operation, Mix):
                mixed = {c: own for c, own in travels.items() if c not in operation.on}
                for target, row in zip(operation.on, operation.matrix, strict=True):
                    pairs = zip(operation.on, row, strict=True)
                    if sources := [travels[c] for c, entry in pairs if c in travels and entry.literal != 0]:
                        mixed[target] = _union(sources)
                travels = dict(sorted(mixed.items()))
            elif isinstance(operation, Superpose):
                ends = [self._follow(branch, travels) for branch in operation.branches]
                reached = dict.fromkeys(c for end in ends for c in end)
                travels = {c: _union(end[c] for end in ends if c in end) for c in reached}
        return travels
