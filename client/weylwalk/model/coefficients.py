"""The exact coefficients of the Weyl propagator in 3+1, and the symmetries that fold their table.

The propagator from the origin to (x, y, z) is (ζ*)^t Σ_ab c_ab B_ab, with c_ab = (s·i)^(K₁+K₂+K₃) R_ab
and K = ((t + z)/2, (t − x)/2, (t − y)/2). The integers R_ab are the same for both chiralities s, and are
always ordered 00, 01, 10, 11. The one exception is t = 0: the identity has every R_ab = 1/2.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Protocol, Self

import numpy as np

from weylwalk.errors import InputError
from weylwalk.model.messages import brief
from weylwalk.model.surds import DIGITS, Scale, as_digits, integer_text
from weylwalk.support.tables import Keys
from weylwalk.support.units import size_text, time_text

MAX_TABLE_T = 2000
MAX_SITE_T = 50_000
KEYS = ("00", "01", "10", "11")
_POWERS_OF_I = np.array([1, 1j, -1, -1j])


def table_seconds(t: int) -> float:
    """A rough cost of the whole table on one core: t⁴ operations for each of about t/14 primes."""
    return 2.5e-12 * t**5 + 3e-7 * t**3 + 1e-3 * t


def site_seconds(t: int) -> float:
    """A rough cost of one site near the origin on one core."""
    return 5e-11 * t**3


def table_cost_text(t: int) -> str:
    seconds, size = time_text(table_seconds(t)), size_text(64 * (t + 1) ** 3)
    return f"the whole table would take about {seconds} on one core and {size}"


def parse_integer(text: str) -> Any:
    """An integer; but at t = 0 the coefficients are halves."""
    value = Decimal(text)
    return int(value) if value == value.to_integral_value() else float(value)


def in_cone(t: int, site: Sequence[int]) -> bool:
    return all(abs(x) <= t and (x + t) % 2 == 0 for x in site)


def counts(t: int, site: Sequence[Any]) -> tuple[Any, Any, Any]:
    x, y, z = site
    return (t + z) // 2, (t - x) // 2, (t - y) // 2


def entries(r: Any) -> list[Any]:
    """Σ R_ab B_ab, row by row."""
    return [r[0] + r[1], r[3] - r[2], r[1] - r[0], r[2] + r[3]]


def fold(t: int, k: int | np.ndarray) -> np.ndarray:
    """The count in the computed octant that mirrors `k`."""
    return np.minimum(k, t - k)


def unfold(plane: np.ndarray, t: int, k1: int, k2: np.ndarray, k3: np.ndarray, *, summed: bool) -> np.ndarray:
    """The values (4, K₂, K₃) at true counts, given `plane` at the folded ones.

    K₁ → t − K₁ flips the bit a, K₂ → t − K₂ flips b, and each of the three reflections multiplies by
    −1 to the sum of the other two counts. The values are R_ab, or their `entries` if `summed`.
    """
    k2, k3 = k2[:, None], k3[None, :]
    flip2, flip3 = 2 * k2 > t, 2 * k3 > t
    exponent = flip2 * (k1 + fold(t, k3)) + flip3 * (k1 + k2)
    if 2 * k1 > t:
        plane = plane[::-1] if summed else plane[[2, 3, 0, 1]]
        exponent = exponent + fold(t, k2) + fold(t, k3)
    if summed:
        exponent = exponent + np.array([0, 1, 1, 0])[:, None, None] * flip2
    else:
        plane = np.where(flip2, plane[[1, 0, 3, 2]], plane)
    return plane * (1 - 2 * (exponent & 1)).astype(np.int8)


def scale_exponent(t: int) -> int:
    """The e for which (ζ*)^t · 2^e is a unit, or a unit times 1 − s·i."""
    return 2 * t - t // 2


def phase(t: int, sign: int, total: int | np.ndarray) -> np.ndarray:
    """(ζ*)^t · 2^e · (s·i)^total. Its parts are 0 or ±1, so multiplying a real number by it is exact."""
    return _POWERS_OF_I[sign * (total - t // 2) % 4] * (1 - sign * 1j * (t % 2))


class Exact(Protocol):
    """What the exact propagator of any walk gives."""

    @property
    def propagator(self) -> np.ndarray: ...

    @property
    def log10_abs(self) -> np.ndarray: ...

    @property
    def log10_magnitude(self) -> float: ...

    def decimal(self, digits: int = DIGITS) -> list[list[list[str]]]: ...


def numbers_of(exact: Exact, digits: int) -> Keys:
    """As JSON, in which −inf is null."""

    def finite(value: float) -> float | None:
        return value if math.isfinite(value) else None

    return {
        "propagator": [[[z.real, z.imag] for z in row] for row in exact.propagator.tolist()],
        "decimal": exact.decimal(digits),
        "log10_abs": [[finite(value) for value in row] for row in exact.log10_abs.tolist()],
        "log10_magnitude": finite(exact.log10_magnitude),
    }


@dataclass(frozen=True, repr=False)
class Amplitude:
    """The exact propagator from the origin to `at` after `t` steps. `r` holds the integers R_ab."""

    t: int
    at: tuple[int, ...]
    chirality: str
    r: tuple[int, ...]

    @property
    def _sign(self) -> int:
        return 1 if self.chirality == "+" else -1

    @property
    def c(self) -> dict[str, tuple[int, int]]:
        """The Gaussian integers c_ab, as (real, imaginary)."""
        unit = _POWERS_OF_I[self._sign * sum(counts(self.t, self.at)) % 4]
        return {key: (int(unit.real) * r, int(unit.imag) * r) for key, r in zip(KEYS, self.r, strict=True)}

    @property
    def propagator(self) -> np.ndarray:
        """The 2 × 2 matrix, correctly rounded. Below 1e-308 it underflows; `to_json` has the digits."""
        values = np.array([m / 2 ** scale_exponent(self.t) for m in entries(self.r)]).reshape(2, 2)
        return values * phase(self.t, self._sign, sum(counts(self.t, self.at))) + 0.0

    def decimal(self, digits: int = DIGITS) -> list[list[list[str]]]:
        """[row][column] = [re, im] as text, right to `digits` digits however small, and "0" if exactly so."""
        scale, digits = Scale(2 ** scale_exponent(self.t)), as_digits(digits)
        unit = phase(self.t, self._sign, sum(counts(self.t, self.at)))
        parts = [
            [scale.decimal(int(m) * int(part), digits) for part in (unit.real, unit.imag)]
            for m in entries(self.r)
        ]
        return [parts[:2], parts[2:]]

    @property
    def log10_abs(self) -> np.ndarray:
        """log10 of the magnitude of each entry; −inf only where it is exactly 0."""
        return np.array([self._log10(int(m * m)) for m in entries(self.r)]).reshape(2, 2)

    @property
    def log10_magnitude(self) -> float:
        """log10 of the Frobenius norm of the propagator."""
        return self._log10(int(sum(m * m for m in entries(self.r))))

    def _log10(self, square: int) -> float:
        if not square:
            return -math.inf
        shift = max(0, square.bit_length() - 64)
        return (math.log2(square >> shift) + (shift - 3 * self.t)) * math.log10(2) / 2

    def to_json(self, digits: int = DIGITS) -> Keys:
        return {
            "t": self.t,
            "chirality": self.chirality,
            "at": list(self.at),
            "K": list(counts(self.t, self.at)) if in_cone(self.t, self.at) else None,
            "c": {key: [integer_text(part) for part in value] for key, value in self.c.items()},
            **numbers_of(self, digits),
        }

    @classmethod
    def from_json(cls, data: Keys) -> Self:
        """The inverse of `to_json`."""
        try:
            t, at, sign = int(data["t"]), tuple(map(int, data["at"])), {"+": 1, "-": -1}[data["chirality"]]
            unit = _POWERS_OF_I[sign * sum(counts(t, at)) % 4]
            parts = [[parse_integer(text) for text in data["c"][key]] for key in KEYS]
            r = tuple(re * int(unit.real) + im * int(unit.imag) for re, im in parts)
        except (ArithmeticError, LookupError, TypeError, ValueError):
            raise InputError(
                f"an amplitude needs t, at, chirality and c, as `to_json` gives them; found {brief(data)}"
            ) from None
        return cls(t, at, data["chirality"], r)

    def __repr__(self) -> str:
        size = f"|ψ| = 10^{self.log10_magnitude:.6g}"
        return f"<Amplitude t={self.t} at={self.at} chirality {self.chirality}: {size}>"


def from_limbs(limbs: np.ndarray, t: int) -> np.ndarray:
    """Integers from a last axis of 16-bit limbs, little-endian and two's complement; 2R at t = 0."""
    raw, step = limbs.astype("<u2").tobytes(), 2 * limbs.shape[-1]
    values = np.empty(len(raw) // step, object)
    values[:] = [int.from_bytes(raw[i : i + step], "little", signed=True) for i in range(0, len(raw), step)]
    return (values if t else values / 2).reshape(limbs.shape[:-1])
