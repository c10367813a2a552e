"""What walks and layers need in order to become operations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from weylwalk.model.dynamics import rules
from weylwalk.model.dynamics.operations import Displacement, Move, Operation, Turn
from weylwalk.model.dynamics.rules import Rules
from weylwalk.model.formulas.graph import AXES, ZERO, Expr, array, rewritten
from weylwalk.model.formulas.scope import Scope
from weylwalk.model.formulas.values import Value


def _midway(field: Expr, hop: Displacement) -> Expr:
    """`field` at x + hop/2. An array, which has no value there, gives the mean of the hop's two ends."""
    moved = {axis for axis, d in zip(AXES, hop, strict=False) if d}

    def replacement(leaf: Expr) -> Expr:
        match leaf.detail:
            case (str(name), _):
                return 0.5 * (leaf + array(name, hop))
        return leaf + hop[AXES.index(str(leaf.detail))] / 2

    return rewritten(field, lambda part: not part.args and bool(part.depends & moved), replacement)


@dataclass(frozen=True)
class Lowering:
    """The parts of a job that its walk's operations depend on."""

    scope: Scope
    vector_potential: tuple[float | str, ...] | None = None
    periodic: bool = False

    def real(self, key: str, given: float | str, without: tuple[str, ...] = ()) -> tuple[Expr, Rules]:
        """A real number or formula, and what is still to be checked of it. A number is never structure."""
        if not isinstance(given, str):
            return self.scope.number(key, given), ()
        return self.checked(key, self.scope.formula(key, given, without))

    def checked(self, key: str, value: Value) -> tuple[Expr, Rules]:
        demands = rules.finite(key, value, self.scope) + rules.real(key, value)
        return value.re, rules.still_open(demands, self.scope)

    def bounded(
        self, key: str, given: float | str, low: int, without: tuple[str, ...] = ()
    ) -> tuple[Expr, Rules]:
        """The same, from `low` to 1."""
        value, demands = self.real(key, given, without)
        return value, demands + rules.still_open(rules.within(key, value, low, 1), self.scope)

    def shift(self, displacements: Sequence[Displacement]) -> list[Operation]:
        """The move. In a vector potential, a hop by d from x first gains e^{i·d·A(x + d/2)}."""
        move = Move(tuple(displacements))
        if self.vector_potential is None:
            return [move]
        angles, demands = dict.fromkeys(displacements, ZERO), list[rules.Rule]()
        for hop in angles:
            for axis in (axis for axis, d in enumerate(hop) if d):
                key = f"vector_potential[{axis}]"
                field = self.scope.formula(key, self.vector_potential[axis], without=("density",))
                value, more = self.checked(key, Value(_midway(field.re, hop), _midway(field.im, hop)))
                angles[hop] -= hop[axis] * value
                demands += [replace(rule, key=f"{key}, midway through the hop {list(hop)}") for rule in more]
        return [Turn(tuple(angles[hop] for hop in displacements), tuple(demands)), move]
