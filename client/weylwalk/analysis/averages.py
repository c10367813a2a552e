"""Means and standard errors that are built up in pieces, with no cancellation."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Average:
    """Of `count` samples: their `mean`, and the sum of the `squares` of their distances from it."""

    count: int
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, samples: np.ndarray) -> "Average":
        """From (point, sample, column). Distances from the first sample keep equal samples exact."""
        if samples.shape[1] == 1:
            return cls(1, samples[:, 0], np.zeros(()))
        away = samples - samples[:, :1]
        offset = away.mean(axis=1)
        away -= offset[:, None]
        return cls(samples.shape[1], samples[:, 0] + offset, np.einsum("psc,psc->pc", away, away))

    def __add__(self, other: "Average") -> "Average":
        """The pairwise formula of Chan, Golub and LeVeque. Its rounding depends on the order."""
        count, gap = self.count + other.count, other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * (self.count * other.count / count)
        return Average(count, self.mean + gap * (other.count / count), squares)

    @property
    def error(self) -> np.ndarray:
        """The standard error of the mean. One sample gives NaN."""
        return np.sqrt(self.squares / (self.count * (self.count - 1) or np.nan))
