"""The other walks with a closed form: Weyl in 2+1, and Dirac in 1+1, 2+1 and 3+1.

With the mass μ/10^k, let q = 10^(2k) and p = q − μ². The propagator to a site is a matrix of Gaussian
integers, its numerators, times the `scale` of equation (19) in docs/theory.md.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from decimal import Decimal, InvalidOperation
from functools import cached_property
from typing import Any, Self

import numpy as np

from weylwalk.errors import InputError
from weylwalk.model.coefficients import MAX_TABLE_T, numbers_of, parse_integer
from weylwalk.model.lattice import Grid
from weylwalk.model.messages import brief
from weylwalk.model.surds import DIGITS, Scale, as_digits, integer_text
from weylwalk.support.tables import Keys

MAX_PLACES = 30
MAX_SITE_T = {1: 50_000, 2: 50_000, 3: 2000}
"""By dimension."""
MAX_SITE_DIGITS, MAX_TABLE_DIGITS = 500_000, 25_000
"""t times the mass's decimal places, which is about the digits of a denominator."""
NO_TABLE = "tables are those of the Weyl walk in 3+1 and 2+1 dimensions, and of the Dirac walk in 1+1"


def exact_mass(value: object) -> str:
    """The decimal that was written, with no exponent and no spare zeros. A float stands for its `repr`."""
    try:
        if isinstance(value, bool) or not isinstance(value, str | int | float | Decimal | np.number):
            raise InvalidOperation
        mass = Decimal(str(value).strip().replace("−", "-"))
        if not mass.copy_abs() <= 1:
            raise InvalidOperation
    except InvalidOperation:
        raise ValueError(f"must be a decimal from -1 to 1, such as 0.3, found {brief(value)}") from None
    if not mass:
        return "0"
    tiny = mass.adjusted() < -MAX_PLACES
    whole, _, places = ("" if tiny else format(mass, "f")).partition(".")
    if tiny or len(places := places.rstrip("0")) > MAX_PLACES:
        raise ValueError(f"may have at most {MAX_PLACES} decimal places, found {brief(value)}")
    return whole + "." * bool(places) + places


@dataclass(frozen=True)
class ClosedWalk:
    kind: str
    dimension: int
    chirality: str = "+"
    mass: str = "0"

    @property
    def size(self) -> int:
        return 4 if self.kind == "dirac" and self.dimension > 1 else 2

    @property
    def places(self) -> int:
        return len(self.mass.partition(".")[2])

    @cached_property
    def integers(self) -> tuple[int, int, int]:
        """μ, p and q."""
        mu, q = int(self.mass.replace(".", "")), 100**self.places
        return mu, q - mu * mu, q

    def scale(self, t: int, x: int) -> Scale:
        """For the sites with this first coordinate, or any of its parity."""
        return Scale(
            10 ** (self.places * t) << (self.dimension - 1) * t + 1, self.integers[1] if x % 2 else 1
        )

    def cone(self, t: int) -> Grid:
        """The sites of a table."""
        return (
            Grid((-t,), (1,), (2 * t + 1,))
            if self.kind == "dirac"
            else Grid((-t, -t), (2, 2), (t + 1, t + 1))
        )

    def site_seconds(self, t: int) -> float:
        """A rough cost on one core."""
        if self.dimension == 3:
            return 2e-6 * t**2 + 7e-9 * t**3
        return 3e-10 * t**2 * (1 + 2 * self.dimension) * (self.dimension + 3.3 * self.places)

    def table_seconds(self, t: int) -> float:
        primes = t * (1 + 3.3 * self.places) / 22
        return 0.01 + (
            4e-7 * t * primes + 1e-9 * t * primes**2 if self.kind == "dirac" else 1e-7 * t**2 * primes
        )

    def table_bytes(self, t: int, *, exact: bool) -> float:
        """The memory for a whole table: its residues, its limbs, and the propagator in the making."""
        bits, sites = self.scale(t, 0).denominator.bit_length(), self.cone(t).size
        residues = (16 if self.kind == "dirac" else 8) * bits / 22
        return sites / 2**self.dimension * (residues + exact * bits / 2) + 250 * sites + bits**2 / 40 + 2e8

    def _too_long(self, t: int, most_t: int, most_digits: int, what: str) -> str | None:
        if t > most_t:
            return f"t = {t} is past the limit of {most_t} for {what}"
        if t * self.places > most_digits:
            return (
                f"t times the {self.places} decimal places of the mass is past the limit of {most_digits} "
                f"for {what}: give it at most {most_digits // t}"
            )
        return None

    def site_obstacle(self, t: int) -> str | None:
        return self._too_long(
            t, MAX_SITE_T[self.dimension], MAX_SITE_DIGITS, f"exact amplitudes in {self.dimension}+1"
        )

    def table_obstacle(self, t: int) -> str | None:
        if (self.kind, self.dimension) not in (("dirac", 1), ("weyl", 2)):
            return NO_TABLE
        return self._too_long(t, MAX_TABLE_T, MAX_TABLE_DIGITS, "tables")

    def folded(self, grid: Grid) -> list[np.ndarray]:
        """A table is computed where no coordinate is negative. This is the cell there of each of a grid's."""
        return [np.abs(grid.coordinates(axis)) // spacing for axis, spacing in enumerate(grid.spacing)]

    def unfolded(self, four: Sequence[Any], grid: Grid) -> np.ndarray:
        """(row, column, part, x, y), from the four numbers that a table has at the `folded` cells.

        They may be integers or floats. For the Weyl walk they are T₀, T_x, T_y and T_z of equation (20); for
        the Dirac walk, the two diagonal entries, the imaginary one off the diagonal, and 0.
        """
        signs = [np.where(x < 0, -1, 1) for x in np.ix_(*map(grid.coordinates, range(self.dimension)))]
        if self.kind == "dirac":
            upper, lower, across, zero = four
            upper, lower = np.where(signs[0] < 0, lower, upper), np.where(signs[0] < 0, upper, lower)
            return np.array([[[upper, zero], [zero, across]], [[zero, across], [lower, zero]]])
        x, y = signs[0], signs[1] * (1 if self.chirality == "+" else -1)
        t0, tx, ty, tz = four[0], four[1] * x, four[2] * y, four[3] * (x * y)
        return np.array([[[t0, tz], [tx, -ty]], [[tx, ty], [t0, -tz]]])


@dataclass(frozen=True, repr=False)
class FamilyAmplitude:
    """The exact propagator from the origin to `at`. `numerators` are (re, im) of each entry, row by row."""

    walk: ClosedWalk
    t: int
    at: tuple[int, ...]
    numerators: tuple[tuple[int, int], ...]

    @cached_property
    def _scale(self) -> Scale:
        return self.walk.scale(self.t, self.at[0])

    def _rows(self, values: Sequence[Any]) -> list[Any]:
        return [
            list(values[first : first + self.walk.size]) for first in range(0, len(values), self.walk.size)
        ]

    @property
    def propagator(self) -> np.ndarray:
        """The matrix, correctly rounded. Below 1e-308 it underflows; `decimal` has the digits."""
        return np.array(self._rows([complex(*map(self._scale.double, pair)) for pair in self.numerators]))

    def decimal(self, digits: int = DIGITS) -> list[list[list[str]]]:
        """[row][column] = [re, im] as text, right to `digits` digits however small, and "0" if exactly so."""
        digits = as_digits(digits)
        return self._rows([[self._scale.decimal(part, digits) for part in pair] for pair in self.numerators])

    @property
    def log10_abs(self) -> np.ndarray:
        """log10 of the magnitude of each entry; −inf only where it is exactly 0."""
        return np.array(self._rows([self._scale.log10(re * re + im * im) for re, im in self.numerators]))

    @property
    def log10_magnitude(self) -> float:
        """log10 of the Frobenius norm of the propagator."""
        return self._scale.log10(sum(re * re + im * im for re, im in self.numerators))

    def to_json(self, digits: int = DIGITS) -> Keys:
        exact = {
            "numerators": self._rows([list(map(integer_text, pair)) for pair in self.numerators]),
            **{name: integer_text(value) for name, value in asdict(self._scale).items()},
        }
        return {**asdict(self.walk), "t": self.t, "at": list(self.at), **exact, **numbers_of(self, digits)}

    @classmethod
    def from_json(cls, data: Keys) -> Self:
        """The inverse of `to_json`."""
        try:
            walk = ClosedWalk(
                data["kind"], int(data["dimension"]), data["chirality"], exact_mass(data["mass"])
            )
            pairs = tuple(
                (parse_integer(re), parse_integer(im)) for row in data["numerators"] for re, im in row
            )
            return cls(walk, int(data["t"]), tuple(map(int, data["at"])), pairs)
        except (ArithmeticError, LookupError, TypeError, ValueError):
            raise InputError(
                f"an amplitude needs the keys that `to_json` gives it; found {brief(data)}"
            ) from None

    def __repr__(self) -> str:
        walk = f"{self.walk.kind} {self.walk.dimension}+1"
        return f"<Amplitude of {walk}, t={self.t} at={self.at}: |ψ| = 10^{self.log10_magnitude:.6g}>"
