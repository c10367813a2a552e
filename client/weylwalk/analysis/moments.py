"""From marginals to means, widths and spin: the part that workers and notebooks share.

Arrays have a first axis of times, so that many observations cost little more than one. Each time is worked
out by itself, and so does not depend on which others come with it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from weylwalk.analysis.underflow import SMALLEST_SUM, smallest_norm
from weylwalk.model.lattice import Period
from weylwalk.model.torus import Line

SMALL_NORM = 1e-100
"""Above this norm, the squares of a state's densities need no scale to keep them from underflowing."""


def _opened(x: np.ndarray, cut: np.ndarray, period: int) -> np.ndarray:
    """(time, site): the distances on from the cut. On a torus, x is in [−period/2, period/2)."""
    if not period:
        return (x - cut[:, None]).astype(float)
    distance = x.astype(float) - ((cut + period // 2) % period - period // 2)[:, None]
    return np.add(distance, period, out=distance, where=distance < 0)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).sum(axis=-1)


@dataclass(frozen=True)
class Placement:
    """Along one axis: the mean lies `offset` on from `cut`.

    On a torus, what is below the cut counts one period on.
    """

    cut: np.ndarray
    period: int
    offset: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, line: Line, cut: np.ndarray, period: int) -> "Placement":
        x, p = line
        total, distance = p.sum(axis=1), _opened(x, cut, period)
        total[total == 0] = 1
        offset = _dot(p, distance) / total
        distance -= offset[:, None]
        return cls(cut, period, offset, _dot(p, np.square(distance, out=distance)) / total)

    def from_mean(self, x: np.ndarray) -> np.ndarray:
        return _opened(x, self.cut, self.period) - self.offset[:, None]


def _eigenvalues(rho: np.ndarray) -> np.ndarray:
    """(C, time). LAPACK would take longer over a 2 × 2 matrix than a small walk over its steps."""
    if rho.shape[1] != 2:
        return np.linalg.eigvalsh(rho).T
    a, d, b = rho[:, 0, 0].real, rho[:, 1, 1].real, rho[:, 0, 1]
    gap = np.abs(a - d + 2j * np.abs(b))
    return np.stack([a + d - gap, a + d + gap]) / 2


def density_scale_for(norm: float) -> float:
    """The power of two that gives the squared densities of a state with this norm most room to shrink.

    It takes the norm to 2⁵⁰⁰, whose square is just short of overflow. A power of two changes no digit.
    """
    exponent = math.frexp(norm)[1]
    return math.ldexp(1, min(500 - exponent, 1000))


def summarise(
    rho: np.ndarray,
    fourth: np.ndarray,
    cross: np.ndarray,
    places: Sequence[Placement],
    period: Period,
    *,
    dtype: np.dtype,
    density_scale: float,
) -> dict[str, np.ndarray]:
    """The observables at each time, from sums over the sites of a state with the density p.

    `rho` is Σψψ† (time, C, C), `fourth` is Σ(density_scale·p)², and `cross` is Σ p·Δa·Δb (time, a, b) for
    a < b. The scale keeps the squares of a small density from underflowing.

    Everything but the norm is conditional on the probability that is left. It is NaN where that is too
    little for amplitudes of the type `dtype`.
    """
    size = rho.shape[1]
    norm = reduce(np.add, (rho[:, c, c].real for c in range(size)))
    normalisable = norm > smallest_norm(dtype)
    scale = np.divide(1, norm, out=np.full(len(norm), np.nan), where=normalisable)
    mean = np.stack([place.cut + place.offset for place in places], axis=1)
    if period:
        mean -= np.floor((mean + 1e-9) / period + 0.5) * period
    covariance, axes = (cross + cross.transpose(0, 2, 1)) * scale[:, None, None], range(len(places))
    covariance[:, axes, axes] += np.stack([place.variance for place in places], axis=1)
    values = {"norm": norm, "mean": mean + 0 * scale[:, None], "covariance": covariance}
    if size in (2, 4):
        pairs = reduce(np.add, (rho[:, c : c + 2, c : c + 2] for c in range(0, size, 2)))
        spin = 2 * pairs[:, 0, 1].real, -2 * pairs[:, 0, 1].imag, pairs[:, 0, 0].real - pairs[:, 1, 1].real
        values["spin"] = np.stack([part * scale + 0.0 for part in spin], axis=1)
    weights = _eigenvalues(rho) * scale
    terms = weights * np.log2(np.where(weights > 1e-300, weights, 1))
    values["entropy"] = np.maximum(0.0, -reduce(np.add, terms)) + 0.0
    ratio = np.full(len(norm), np.nan)
    np.divide((density_scale * norm) ** 2, fourth, out=ratio, where=normalisable & (fourth > SMALLEST_SUM))
    return values | {"participation_ratio": ratio}
