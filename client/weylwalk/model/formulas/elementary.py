"""The elementary functions of a real or complex value, in terms of real operations.

As in NumPy, a real argument gives a real result, which is NaN outside the function's real domain. A complex
argument gives the principal value, and on a branch cut the sign of its zero part says on which side it lies.
"""

import math
from collections.abc import Callable

from weylwalk.model.formulas.graph import Expr, apply, where
from weylwalk.model.formulas.values import IMAGINARY, NOTHING, UNIT, Value, choose, turn

MAX_UNROLLED_POWER = 64

_TAN_IS_SATURATED = 150
"""Past this imaginary part, the tangent is ±i to far less than rounding."""
_COSH_IS_FINITE = 700
"""Up to this real part, the hyperbolic cosine does not overflow."""


def _clamped(number: Expr, limit: float) -> Expr:
    return where(number > limit, limit, where(number < -limit, -limit, number))


def _swapped(z: Value) -> Value:
    """i·conj(z), which has the real and the imaginary part exchanged."""
    return Value(z.im, z.re, declared_complex=True)


def modulus(z: Value) -> Value:
    """|z|, even where its square would overflow or underflow."""
    if z.is_real:
        return Value(apply("abs", z.re))
    scale = z.safe_scale()
    return Value(apply("sqrt", (z * Value(scale)).square()) / scale)


def sign(z: Value) -> Value:
    """z/|z|, and 0 for 0."""
    if z.is_real:
        return Value(where(z.re > 0, 1, where(z.re < 0, -1, apply("abs", z.re))))
    size = modulus(z)
    return choose(size.re, z / size, NOTHING)


def exp(z: Value) -> Value:
    """The exponential."""
    return Value(apply("exp", z.re)) * turn(z.im)


def _complex_log(z: Value) -> Value:
    angle = where(z.re < 0, math.pi, 0) if z.is_real else apply("atan2", z.im, z.re)
    return Value(apply("log", modulus(z).re), angle)


def log(z: Value) -> Value:
    """The natural logarithm."""
    return _complex_log(z) if z.is_complex else Value(apply("log", z.re))


def log10(z: Value) -> Value:
    """The decimal logarithm."""
    return log(z) / Value.of(math.log(10)) if z.is_complex else Value(apply("log10", z.re))


def sqrt(z: Value) -> Value:
    """The square root."""
    if not z.is_complex:
        return Value(apply("sqrt", z.re))
    root = apply("sqrt", modulus(z).re)
    if z.is_real:
        return Value(where(z.re < 0, 0, root), where(z.re < 0, root, 0))
    return Value(root) * turn(apply("atan2", z.im, z.re) / 2)


def is_unrolled(exponent: Value) -> bool:
    """Whether it is a small whole number that is written out, so that the power is a product."""
    n = exponent.literal
    return n is not None and not n.imag and abs(n.real) <= MAX_UNROLLED_POWER and n.real.is_integer()


def power(base: Value, exponent: Value) -> Value:
    """base**exponent. A small whole power is taken by squaring, and all others in floating point."""
    if is_unrolled(exponent):
        n = int(exponent.re.literal or 0)
        result = UNIT
        for bit in f"{abs(n):b}":
            result = result * result * (base if bit == "1" else UNIT)
        return result if n >= 0 else UNIT / result
    real_power = Value(apply("pow", base.re, exponent.re))
    if not base.is_complex and not exponent.is_complex:
        return real_power
    general = exp(exponent * _complex_log(base))
    if base.is_real and exponent.is_real:
        return choose(base.re < 0, general, real_power)
    # Zero has no logarithm, but it has these powers.
    power_of_zero = choose(exponent.re > 0, NOTHING, choose(modulus(exponent).re, general, UNIT))
    return choose(modulus(base).re, general, power_of_zero)


def cos(z: Value) -> Value:
    """The cosine."""
    if z.is_real:
        return Value(apply("cos", z.re))
    return (exp(IMAGINARY * z) + exp(-IMAGINARY * z)) * Value.of(0.5)


def sin(z: Value) -> Value:
    """The sine."""
    if z.is_real:
        return Value(apply("sin", z.re))
    return (exp(IMAGINARY * z) - exp(-IMAGINARY * z)) * Value.of(-0.5j)


def tan(z: Value) -> Value:
    """The tangent."""
    if z.is_real:
        return Value(apply("tan", z.re))
    z = Value(z.re, _clamped(z.im, _TAN_IS_SATURATED))
    return sin(z) / cos(z)


def cosh(z: Value) -> Value:
    """The hyperbolic cosine."""
    phase = turn(z.im)
    return Value(apply("cosh", z.re) * phase.re, apply("sinh", z.re) * phase.im)


def sinh(z: Value) -> Value:
    """The hyperbolic sine."""
    phase = turn(z.im)
    return Value(apply("sinh", z.re) * phase.re, apply("cosh", z.re) * phase.im)


def tanh(z: Value) -> Value:
    """The hyperbolic tangent."""
    return Value(apply("tanh", z.re)) if z.is_real else -IMAGINARY * tan(IMAGINARY * z)


def sech(z: Value) -> Value:
    """1/cosh(z)."""
    return UNIT / cosh(z if z.is_real else Value(_clamped(z.re, _COSH_IS_FINITE), z.im))


# The inverse functions use Kahan's formulas, which keep their digits near zero and near the branch points.


def _upper_root(x: Expr, y: Expr) -> Value:
    """√(x + iy) for y ≥ 0. Unlike the polar form, it gives the smaller part to full precision too."""
    larger = apply("sqrt", (modulus(Value(x, y)).re + apply("abs", x)) / 2)
    smaller = where(larger, y / (2 * larger), 0)
    return choose(x < 0, Value(smaller, larger), Value(larger, smaller))


def _by_reflection(upper: Callable[[Expr, Expr], Value], z: Value) -> Value:
    """f(z), for a function with f(conj z) = conj f(z) that `upper` gives at x + iy for y ≥ 0."""
    # 1/y tells −0 from +0.
    below = (z.im < 0) + (apply("div", 1, z.im) < 0)
    value = upper(z.re, apply("abs", z.im))
    return choose(below, value.conjugate(), value)


def _upper_asin(x: Expr, y: Expr) -> Value:
    minus = _upper_root(1 - x, y)
    plus = _upper_root(1 + x, y)
    product = minus * plus.conjugate()
    return Value(apply("atan2", x, product.re), apply("asinh", (minus * plus).im))


def _upper_acos(x: Expr, y: Expr) -> Value:
    minus = _upper_root(1 - x, y)
    plus = _upper_root(1 + x, y)
    return Value(2 * apply("atan2", minus.re, plus.re), -apply("asinh", (minus * plus).im))


def _upper_acosh(x: Expr, y: Expr) -> Value:
    return IMAGINARY * _upper_acos(x, y)


def _upper_atanh(x: Expr, y: Expr) -> Value:
    distances = modulus(Value(1 - x, y)).re * modulus(Value(1 + x, y)).re
    angle = apply("atan2", 2 * y, (1 - x) * (1 + x) - y * y)
    return Value(apply("asinh", 2 * x / distances) / 2, angle / 2)


def asin(z: Value) -> Value:
    """The inverse sine."""
    return _by_reflection(_upper_asin, z) if z.is_complex else Value(apply("asin", z.re))


def acos(z: Value) -> Value:
    """The inverse cosine."""
    return _by_reflection(_upper_acos, z) if z.is_complex else Value(apply("acos", z.re))


def atan(z: Value) -> Value:
    """The inverse tangent."""
    return Value(apply("atan", z.re)) if z.is_real else _swapped(atanh(_swapped(z)))


def asinh(z: Value) -> Value:
    """The inverse hyperbolic sine."""
    return Value(apply("asinh", z.re)) if z.is_real else _swapped(asin(_swapped(z)))


def acosh(z: Value) -> Value:
    """The inverse hyperbolic cosine."""
    return _by_reflection(_upper_acosh, z) if z.is_complex else Value(apply("acosh", z.re))


def atanh(z: Value) -> Value:
    """The inverse hyperbolic tangent."""
    return _by_reflection(_upper_atanh, z) if z.is_complex else Value(apply("atanh", z.re))
