"""Complex expressions, as pairs of real ones. A real value's imaginary part is `ZERO` itself."""

from dataclasses import dataclass

from weylwalk.model.formulas.graph import ZERO, Expr, apply, constant, where

MAX_UNROLLED_POWER = 64


@dataclass(frozen=True)
class Value:
    re: Expr
    im: Expr = ZERO

    @classmethod
    def of(cls, number: complex) -> "Value":
        return cls(constant(number.real), constant(number.imag))

    @property
    def literal(self) -> complex | None:
        re, im = self.re.literal, self.im.literal
        return None if re is None or im is None else complex(re, im)

    @property
    def is_real(self) -> bool:
        return self.im is ZERO

    @property
    def depends(self) -> frozenset[str]:
        return self.re.depends | self.im.depends

    def __add__(self, other: "Value") -> "Value":
        return Value(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "Value") -> "Value":
        return Value(self.re - other.re, self.im - other.im)

    def __neg__(self) -> "Value":
        return Value(-self.re, -self.im)

    def __mul__(self, other: "Value") -> "Value":
        return Value(self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re)

    def __truediv__(self, other: "Value") -> "Value":
        above, below = (self, other.re) if other.is_real else (self * other.conjugate(), other.square())
        return Value(above.re / below, ZERO if above.is_real else above.im / below)

    def conjugate(self) -> "Value":
        return Value(self.re, -self.im)

    def square(self) -> Expr:
        """|value|²."""
        return self.re * self.re + self.im * self.im


NOTHING, UNIT, IMAGINARY = Value.of(0), Value.of(1), Value.of(1j)


def choose(condition: Expr, a: Value, b: Value) -> Value:
    return Value(where(condition, a.re, b.re), where(condition, a.im, b.im))


def turn(angle: Expr) -> Value:
    """e^{i·angle}."""
    return Value(apply("cos", angle), apply("sin", angle))


def modulus(z: Value) -> Value:
    return Value(apply("abs", z.re) if z.is_real else apply("sqrt", z.square()))


def exp(z: Value) -> Value:
    return Value(apply("exp", z.re)) * turn(z.im)


def log(z: Value) -> Value:
    """As in NumPy, the logarithm or the root of a negative real number is NaN."""
    if z.is_real:
        return Value(apply("log", z.re))
    return Value(apply("log", modulus(z).re), apply("atan2", z.im, z.re))


def sqrt(z: Value) -> Value:
    if z.is_real:
        return Value(apply("sqrt", z.re))
    return Value(apply("sqrt", modulus(z).re)) * turn(apply("atan2", z.im, z.re) / 2)


def cos(z: Value) -> Value:
    if z.is_real:
        return Value(apply("cos", z.re))
    return (exp(IMAGINARY * z) + exp(-IMAGINARY * z)) * Value.of(0.5)


def sin(z: Value) -> Value:
    if z.is_real:
        return Value(apply("sin", z.re))
    return (exp(IMAGINARY * z) - exp(-IMAGINARY * z)) * Value.of(-0.5j)


def tan(z: Value) -> Value:
    return Value(apply("tan", z.re)) if z.is_real else sin(z) / cos(z)


def tanh(z: Value) -> Value:
    return Value(apply("tanh", z.re)) if z.is_real else -IMAGINARY * tan(IMAGINARY * z)


def power(base: Value, exponent: Value) -> Value:
    """A small whole power is a product, by squaring. All others are taken in floating point."""
    n = exponent.literal
    if n is not None and not n.imag and abs(n.real) <= MAX_UNROLLED_POWER and n.real.is_integer():
        result = UNIT
        for bit in f"{abs(int(n.real)):b}":
            result = result * result * (base if bit == "1" else UNIT)
        return result if n.real >= 0 else UNIT / result
    if base.is_real and exponent.is_real:
        return Value(apply("pow", base.re, exponent.re))
    return exp(exponent * log(base))


def remainder(a: Expr, b: Expr) -> Expr:
    """Python's a % b, which has the sign of b."""
    rest = apply("fmod", a, b)
    return where(where(b < 0, rest > 0, rest < 0), rest + b, rest)


def quotient(a: Expr, b: Expr) -> Expr:
    """Python's a // b."""
    return apply("floor", (a - remainder(a, b)) / b + 0.5)


def least(a: Expr, b: Expr) -> Expr:
    """NaN if either is."""
    return where(a <= b, a, where(b < a, b, a + b))


def greatest(a: Expr, b: Expr) -> Expr:
    return -least(-a, -b)
