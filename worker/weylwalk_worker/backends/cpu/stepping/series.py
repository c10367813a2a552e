"""Sine and cosine from plain arithmetic. The C library's would take one lane at a time."""

import math

from weylwalk.model.formulas.graph import Expr, apply, constant, node, where

_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
"""π/2 is the sum of these."""


def _polynomial(square: Expr, first_power: int) -> Expr:
    """Σ (−square)ⁿ / (2n + first_power)!, to rounding for squares up to 1."""
    coefficients = [constant((-1) ** n / math.factorial(2 * n + first_power)) for n in range(9)]
    total = coefficients.pop()
    for coefficient in reversed(coefficients):
        total = node("fma", total, square, coefficient)
    return total


def trigonometric(op: str, angle: Expr) -> Expr:
    """The sine or the cosine. The two share all but their last few nodes."""
    quarters, rest = node("rint", angle * (2 / math.pi)), angle
    for part in _HALF_PI:
        rest = node("exact_fma", quarters, constant(-part), rest)
    # Past 10¹⁵ an angle has no meaning, but its phase must still have the modulus 1.
    rest = where(apply("abs", rest) > 1, 0, rest)
    square = rest * rest
    sine, cosine = rest * _polynomial(square, 1), _polynomial(square, 0)
    quadrant = quarters - 4 * apply("floor", quarters * 0.25)
    odd = apply("eq", apply("abs", quadrant - 2), 1)
    if op == "sin":
        size, negative = where(odd, cosine, sine), quadrant > 1.5
    else:
        size, negative = where(odd, sine, cosine), apply("abs", quadrant - 1.5) < 1
    return where(negative, -size, size)
