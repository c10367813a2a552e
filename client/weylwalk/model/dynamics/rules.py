"""What a formula's values must satisfy, as expressions that are true where they do not."""

from collections.abc import Sequence
from dataclasses import dataclass

from weylwalk.errors import InputError
from weylwalk.model.formulas.graph import AXES, ZERO, Expr, apply, in_order, negation
from weylwalk.model.formulas.scope import Scope
from weylwalk.model.formulas.values import NOTHING, UNIT, Value
from weylwalk.model.unitary import TOLERANCE

LARGEST = 1e300
_PARTIAL = {"log", "sqrt", "pow", "exp", "tan", "div", "fmod"}
_PARTIAL |= {"log10", "asin", "acos", "sinh", "cosh", "acosh", "atanh"}
"""The operations that can make NaN or inf from ordinary numbers."""


@dataclass(frozen=True, eq=False)
class Rule:
    """The job's `key` fails its `demand` where `broken` is not 0. A message quotes `found` there."""

    key: str
    demand: str
    broken: Expr
    found: Value

    def error(self, site: Sequence[int], t: int | None, found: complex | None) -> InputError:
        """It names only the coordinates that matter."""
        depends = self.broken.depends
        place = [f"{a} = {x}" for a, x in zip(AXES, site, strict=False) if {a, "density"} & depends]
        place += [f"t = {t}"] if t is not None and {"t", "density"} & depends else []
        value = (
            ""
            if found is None
            else f", found {found if found.imag else found.real:.6g}".replace("nan", "NaN")
        )
        return InputError(f"{self.key}: {self.demand}{value}{' at ' * bool(place)}{', '.join(place)}")


Rules = tuple[Rule, ...]


def _is_known(part: Expr, scope: Scope) -> bool:
    return not part.depends and not scope.varies(part)


def _can_fail(part: Expr, scope: Scope) -> bool:
    if part.op in _PARTIAL and _is_known(part, scope):
        return not abs(scope.constant(Value(part))) <= LARGEST
    if part.op in ("div", "fmod") and _is_known(part.args[1], scope):
        return scope.constant(Value(part.args[1])) == 0
    return part.op in _PARTIAL or not abs(part.literal or 0) <= LARGEST


def finite(key: str, value: Value, scope: Scope) -> Rules:
    if not any(_can_fail(part, scope) for part in in_order([value.re, value.im])):
        return ()
    size = apply("abs", value.re) + apply("abs", value.im)
    return (Rule(key, "must be finite", negation(size <= LARGEST), value),)


def real(key: str, value: Value) -> Rules:
    if value.is_real:
        return ()
    rounding = TOLERANCE * (1 + apply("abs", value.re))
    return (Rule(key, "must be real", apply("abs", value.im) > rounding, value),)


def within(key: str, value: Expr, low: int, high: int) -> Rules:
    inside = (value >= low - TOLERANCE) * (value <= high + TOLERANCE)
    return (Rule(key, f"must be from {low} to {high}", negation(inside), Value(value)),)


def unitary(key: str, matrix: Sequence[Sequence[Value]]) -> Rules:
    """The defect is the root of the sum of squares of C†C − 1, on and above its diagonal."""
    size, defect = len(matrix), ZERO
    for a in range(size):
        for b in range(a, size):
            product = sum((row[a].conjugate() * row[b] for row in matrix), NOTHING)
            defect += Value(product.re - UNIT.re).square() if a == b else product.square()
    demand = f"the coin is not unitary: the defect |C†C − 1| must be at most {size * TOLERANCE:g}"
    return (Rule(key, demand, negation(defect <= (size * TOLERANCE) ** 2), Value(apply("sqrt", defect))),)


def still_open(rules: Rules, scope: Scope) -> Rules:
    """Those that depend on a place, a time or a member. The others are settled here."""
    for rule in rules:
        if _is_known(rule.broken, scope) and scope.constant(Value(rule.broken)):
            known = not scope.varies(rule.found.re, rule.found.im)
            raise rule.error((), None, scope.constant(rule.found) if known else None)
    return tuple(rule for rule in rules if not _is_known(rule.broken, scope))
