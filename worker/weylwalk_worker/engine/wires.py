"""Arithmetic on the amplitudes that stream through a kernel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from weylwalk.model.formulas.graph import ZERO, Expr, node
from weylwalk.model.formulas.values import NOTHING, Value
from weylwalk_worker.engine.kernel import KERNEL_AXES, Delay
from weylwalk_worker.engine.leaves import Origin

UNITS = (1, -1, 1j, -1j)
_ROUNDING = 5e-16


@dataclass(frozen=True)
class Wire:
    """The site origin + spacing·cell has the amplitude scale·value.

    The scale is put off for as long as can be.
    """

    value: Value
    origin: Origin
    scale: complex = 1


def plus(a: Expr, b: Expr) -> Expr:
    """a + b, with a product among them fused into the sum. No emitter fuses anything else."""
    for product, other in ((b, a), (a, b)):
        negative = product.op == "neg"
        inner = product.args[0] if negative else product
        if inner.op == "mul" and other is not ZERO:
            return node("fma", -inner.args[0] if negative else inner.args[0], inner.args[1], other)
    return a + b


def times(factor: Value, value: Value, total: Value = NOTHING) -> Value:
    """total + factor·value."""
    return Value(
        plus(plus(total.re, factor.re * value.re), -(factor.im * value.im)),
        plus(plus(total.im, factor.re * value.im), factor.im * value.re),
    )


def widened(value: Value) -> Value:
    return Value(*(ZERO if part is ZERO else node("widen", part) for part in (value.re, value.im)))


def squares(values: Sequence[Value]) -> Expr:
    """Σ|value|², in double precision."""
    total = ZERO
    for value in map(widened, values):
        total = plus(plus(total, value.re * value.re), value.im * value.im)
    return total


def snapped(number: complex) -> complex:
    """Within rounding of a short binary fraction, that fraction. So two factors of 1/√2 are exactly 1/2."""
    unit = math.ldexp(1, math.frexp(abs(number))[1] - 6)
    near = complex(round(number.real / unit), round(number.imag / unit)) * unit if unit else number
    return near if abs(near - number) <= _ROUNDING * abs(number) else number


def butterfly(terms: Sequence[tuple[complex, Value]]) -> Value:
    """Σ unit·value by halves.

    Each half is taken out of its first unit, so the rows of a coin share halves.
    """
    (lead, value), half = terms[0], len(terms) // 2
    if not half:
        return Value.of(lead) * value
    relative = [(unit / lead, value) for unit, value in terms]
    return Value.of(lead) * (butterfly(relative[:half]) + butterfly(relative[half:]))


@dataclass(frozen=True)
class Aligner:
    """Brings wires of one sublattice to the same origin, by delaying those that are ahead."""

    spacing: tuple[int, ...]

    def parity(self, origin: Origin) -> Origin:
        return tuple(x % s for x, s in zip(origin, self.spacing, strict=True))

    @staticmethod
    def meeting(wires: Sequence[Wire]) -> Origin:
        return tuple(map(min, zip(*(wire.origin for wire in wires), strict=True)))

    def to(self, origin: Origin, wire: Wire) -> Wire:
        parts = [wire.value.re, wire.value.im]
        # Along z first: there a delay of what a kernel has just loaded is only another load.
        for a, axis in reversed(list(enumerate(KERNEL_AXES[len(origin)]))):
            cells = (wire.origin[a] - origin[a]) // self.spacing[a]
            for delay in [Delay(axis, cells)] * bool(cells) if axis == 2 else [Delay(axis, 1)] * cells:
                parts = [_delayed(part, delay) for part in parts]
        return replace(wire, value=Value(*parts), origin=origin)

    def total(self, wires: Sequence[Wire], axis: int = 0) -> Wire:
        """The sum of wires with no scale.

        As in Horner's rule, a partial sum is delayed, and not each term.
        """
        if axis < len(self.spacing):
            ahead_first = sorted(wires, key=lambda wire: -wire.origin[axis])
            groups = groupby(ahead_first, key=lambda wire: wire.origin[axis])
            wires = [self.total(list(group), axis + 1) for _, group in groups]
        result = wires[0]
        for wire in wires[1:]:
            origin = self.meeting([result, wire])
            a, b = self.to(origin, result).value, self.to(origin, wire).value
            result = Wire(Value(plus(a.re, b.re), plus(a.im, b.im)), origin)
        return result


def _delayed(part: Expr, delay: Delay) -> Expr:
    if part.op == "neg":
        return -_delayed(part.args[0], delay)
    if part.op == "mul" and not part.args[0].depends:
        # After the delay, the product can be fused into a sum.
        return part.args[0] * _delayed(part.args[1], delay)
    return ZERO if part is ZERO else node("delay", part, detail=delay)
