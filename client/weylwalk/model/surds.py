"""Numbers of the form numerator·√radicand / denominator, rounded once, however small they are."""

import decimal
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from weylwalk.errors import InputError
from weylwalk.model.arguments import as_whole

T = TypeVar("T")

DIGITS = 20
MAX_DIGITS = 10_000


def as_digits(digits: object) -> int:
    if not 1 <= (count := as_whole("digits", digits)) <= MAX_DIGITS:
        raise InputError(f"digits must be from 1 to {MAX_DIGITS}, found {count}")
    return count


def integer_text(value: int) -> str:
    """Decimal digits of any length; `str` stops at 4300."""
    return format(decimal.Decimal(value or 0), "f")


def _scientific(digits: int, numerator: int, denominator: int) -> str:
    """Of a positive fraction, with ties to even."""
    exponent = math.floor(math.log10(numerator) - math.log10(denominator)) - 1
    while True:
        shift = digits - 1 - exponent
        top, bottom = (
            (numerator * 10**shift, denominator) if shift > 0 else (numerator, denominator * 10**-shift)
        )
        mantissa, rest = divmod(top, bottom)
        mantissa += 2 * rest + mantissa % 2 > bottom
        if mantissa < 10**digits:
            text = integer_text(mantissa)
            return f"{text[0]}{'.' * (digits > 1)}{text[1:]}e{exponent:+d}"
        exponent += 1


@dataclass(frozen=True)
class Scale:
    """The factor √radicand / denominator, which the numerators of one matrix share."""

    denominator: int
    radicand: int = 1

    def _rounded(self, size: int, rounding: Callable[[int, int], T]) -> T:
        """An irrational root is enclosed ever more closely, until both bounds round alike."""
        bits = 0
        while True:
            root = math.isqrt(square := self.radicand << 2 * bits)
            if root * root == square:
                return rounding(size * root, self.denominator << bits)
            if bits:
                low, high = (rounding(size * bound, self.denominator << bits) for bound in (root, root + 1))
                if low == high:
                    return low
            bits = 2 * bits or 128

    def double(self, numerator: int) -> float:
        return self._rounded(numerator, int.__truediv__) + 0.0

    def decimal(self, numerator: int, digits: int) -> str:
        if not numerator * self.radicand:
            return "0"
        return "-" * (numerator < 0) + self._rounded(abs(numerator), partial(_scientific, digits))

    def log10(self, square: int) -> float:
        """Of the size of a number whose numerator has this square."""
        if not square * self.radicand:
            return -math.inf
        top, bottom = square * self.radicand, self.denominator**2
        shift = bottom.bit_length() - top.bit_length()
        ratio = (top << shift) / bottom if shift > 0 else top / (bottom << -shift)
        return (math.log2(ratio) - shift) * math.log10(2) / 2
