"""Complex expressions, as pairs of real ones. A real value's imaginary part is `ZERO` itself."""

from dataclasses import dataclass, field

from weylwalk.model.formulas.graph import ZERO, Expr, apply, constant, where


@dataclass(frozen=True)
class Value:
    """A complex expression."""

    re: Expr
    im: Expr = ZERO
    declared_complex: bool = field(default=False, compare=False, kw_only=True)
    """Whether it counts as complex even with no imaginary part, as x + 0j does."""
    with_signed_zeros: "Value | None" = field(default=None, compare=False, kw_only=True)
    """For a parameter that is a formula: the same value, built by `signed_zeros`."""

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
    def is_complex(self) -> bool:
        """Whether Python would give it a complex type, so that it has a root and a logarithm if negative."""
        return self.declared_complex or not self.is_real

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
        if other.is_real:
            return Value(self.re / other.re, ZERO if self.is_real else self.im / other.re)
        scale = Value(other.safe_scale())
        divisor = other * scale
        return self * scale * divisor.conjugate() / Value(divisor.square())

    def conjugate(self) -> "Value":
        return Value(self.re, -self.im)

    def square(self) -> Expr:
        """|value|²."""
        return self.re * self.re + self.im * self.im

    def safe_scale(self) -> Expr:
        """A power of two by which to multiply it, so that its square neither overflows nor underflows."""
        size = apply("abs", self.re) + apply("abs", self.im)
        return where(size > 2.0**400, 2.0**-600, where(size < 2.0**-400, 2.0**600, 1))

    def truth(self) -> Expr:
        """An expression that is zero only where this value is."""
        return self.re if self.is_real else apply("abs", self.re) + apply("abs", self.im)


NOTHING, UNIT, IMAGINARY = Value.of(0), Value.of(1), Value.of(1j)


def choose(condition: Expr, a: Value, b: Value) -> Value:
    return Value(where(condition, a.re, b.re), where(condition, a.im, b.im))


def turn(angle: Expr) -> Value:
    """e^{i·angle}."""
    return Value(apply("cos", angle), apply("sin", angle))


def remainder(a: Expr, b: Expr) -> Expr:
    """Python's a % b, which has the sign of b."""
    rest = apply("fmod", a, b)
    return where(where(b < 0, rest > 0, rest < 0), rest + b, rest)


def quotient(a: Expr, b: Expr) -> Expr:
    """Python's a // b."""
    return apply("floor", (a - remainder(a, b)) / b + 0.5)


def heaviside(number: Expr, at_zero: Expr | float = 0.5) -> Expr:
    """0 below zero and 1 above it. NaN stays NaN."""
    return where(number > 0, 1, where(number < 0, 0, where(number, number, at_zero)))


def least(a: Expr, b: Expr) -> Expr:
    """NaN if either is."""
    return where(a <= b, a, where(b < a, b, a + b))


def greatest(a: Expr, b: Expr) -> Expr:
    return -least(-a, -b)
