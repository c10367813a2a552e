"""From marginals to means, widths and spin: the part that workers and notebooks share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from weylwalk.model.lattice import Period
from weylwalk.model.walks import PAULI


@dataclass
class Sums:
    """`lines[axis]` lists (x, probabilities); `cross[a, b]` is Σ p·Δa·Δb for a < b; `rho` is Σ ψψ†."""

    lines: list[list[tuple[np.ndarray, np.ndarray]]]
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

    def marginal(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        x, p = (np.concatenate(parts) for parts in zip(*self.lines[axis], strict=True))
        values, index = np.unique(x, return_inverse=True)
        return values, np.bincount(index, p)


@dataclass(frozen=True)
class Placement:
    """Turns coordinates into distances from the mean. On a torus, those below `cut` count one period on."""

    cut: int
    period: int
    offset: float
    variance: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return ((x - self.cut) % self.period if self.period else x - self.cut) - self.offset


def _cut(x: np.ndarray, p: np.ndarray, period: int) -> int:
    """Where to open the circle: where it is emptiest, and among such places where the width comes out least.

    A circular mean would fail here: a walk's two fronts put it on the far side of the torus.
    """
    smooth = p + np.roll(p, 1) + np.roll(p, -1) + np.roll(p, 2)
    moved, moved_x = np.cumsum(p) - p, np.cumsum(p * x) - p * x
    variance = (
        p @ x.astype(float) ** 2
        + 2 * period * moved_x
        + float(period) ** 2 * moved
        - (p @ x + period * moved) ** 2
    )
    variance[smooth > smooth.min() + 1e-9 * smooth.max()] = np.inf
    return int(x[np.argmax(variance <= variance.min() + 1e-9 * period**2)])


def unwrapped(sums: Sums, period: Period) -> list[Placement]:
    places = []
    for axis in range(len(sums.lines)):
        x, p = sums.marginal(axis)
        p = p / (p.sum() or 1)
        length = period[axis] if period else 0
        cut = _cut(x, p, length) if length else int(x[len(x) // 2])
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
