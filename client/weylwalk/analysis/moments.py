"""From marginals to means, widths and spin: the part that workers and notebooks share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from weylwalk.model import torus
from weylwalk.model.lattice import Period, Reach
from weylwalk.model.walks import PAULI


@dataclass
class Sums:
    """`lines[axis]` lists (x, probabilities); `cross[a, b]` is Σ p·Δa·Δb for a < b; `rho` is Σ ψψ†."""

    lines: list[list[torus.Line]]
    cross: np.ndarray
    rho: np.ndarray

    @classmethod
    def zero(cls, dimension: int, components: int) -> Self:
        return cls(
            [[] for _ in range(dimension)], np.zeros((dimension,) * 2), np.zeros((components,) * 2, complex)
        )

    def add(self, coordinates: Sequence[np.ndarray], lines: Sequence[np.ndarray], rho: np.ndarray) -> None:
        for held, x, p in zip(self.lines, coordinates, lines, strict=True):
            held.append((x, p))
        self.rho += rho


@dataclass(frozen=True)
class Placement:
    """Turns coordinates into distances from the mean. On a torus, those below `cut` count one period on."""

    cut: int
    period: int
    offset: float
    variance: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return ((x - self.cut) % self.period if self.period else x - self.cut) - self.offset


def unwrapped(sums: Sums, period: Period, reach: Sequence[Reach] | None) -> list[Placement]:
    places = []
    for axis in range(len(sums.lines)):
        x, p = torus.merged(sums.lines[axis])
        p = p / (p.sum() or 1)
        length = period[axis] if period else 0
        cut = torus.cut((x, p), length, reach[axis] if reach else None) if length else int(x[len(x) // 2])
        distance = Placement(cut, length, 0.0, 0.0)(x)
        offset = float(p @ distance)
        places.append(Placement(cut, length, offset, float(p @ (distance - offset) ** 2)))
    return places


def summarise(sums: Sums, places: Sequence[Placement], period: Period) -> dict[str, Any]:
    """Everything but the norm is conditional on the probability that is left."""
    norm = float(np.trace(sums.rho).real)
    scale = 1 / norm if norm > 0 else np.nan
    mean = np.array([place.cut + place.offset for place in places])
    if period:
        mean -= np.floor((mean + 1e-9) / period + 0.5) * period
    values: dict[str, Any] = {
        "norm": norm,
        "mean": mean * (1 if norm > 0 else np.nan),
        "covariance": (sums.cross + sums.cross.T) * scale + np.diag([place.variance for place in places]),
    }
    if len(sums.rho) in (2, 4):
        sigma = [np.kron(np.eye(len(sums.rho) // 2), matrix) for matrix in PAULI]
        values["spin"] = np.einsum("sij,ji->s", sigma, sums.rho).real * scale
    weights = np.linalg.eigvalsh(sums.rho / (norm or 1))
    weights = weights[weights > 1e-300]
    values["entropy"] = max(0.0, float(-weights @ np.log2(weights)))
    return values
