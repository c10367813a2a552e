"""The series of a walk on a group or a graph, from six sums over its vertices."""

import numpy as np

from weylwalk.model.series import Series

TALLIES = 6
"""With p a vertex's probability and d its distance: Σ p, p², p·d, p·d², p at d = 0, and p where marked."""


def tallies_of(p: np.ndarray, distance: np.ndarray, marks: np.ndarray) -> np.ndarray:
    weights = (1, p, distance, np.square(distance, dtype=float), distance == 0, marks)
    return np.array([(p * weight).sum() for weight in weights])


def series_of(times: np.ndarray, tallies: np.ndarray, *, point: bool, search: bool) -> Series:
    """Distances are from the source, so only a walk from a `point` has them."""
    norm, squares, first, second, source, marked = tallies.T
    series = {"t": times, "norm": norm, "participation_ratio": norm**2 / squares}
    if search:
        series["success_probability"] = marked
    if point:
        series |= {"return_probability": source, "mean_distance": first / norm}
        series["rms_distance"] = np.sqrt(second / norm)
    return series
