"""The closed forms of the other walks: single sites against the clock, and tables against Python integers."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from common import Row, at_least, at_most, best, once
from weylwalk.model.coefficients import entries, from_limbs
from weylwalk.model.family import ClosedWalk
from weylwalk_worker import amplitude
from weylwalk_worker.backends.loader import load_backend
from weylwalk_worker.exact.family_tables import Tabulation

DIRAC, WEYL = ClosedWalk("dirac", 1, mass="0.3"), ClosedWalk("weyl", 2)


def dirac_by_stepping(t: int) -> np.ndarray:
    """The numerators of P₀₀ for x ≥ 0. Only one column is stepped, with its lower entry divided by i."""
    mu, p, _ = DIRAC.integers
    upper, lower = np.zeros((2, 2 * t + 3), object)
    upper[t + 1] = 2
    # An odd site's numerator leaves out a root of p, which a hop to an even site makes whole.
    factors = np.where(np.arange(-t - 1, t + 2) % 2, 1, p).astype(object)
    for step in range(1, t + 1):
        same, other = slice(t + 1 - step, t + 2 + step, 2), slice(t + 2 - step, t + 1 + step, 2)
        moved = upper[t + 2 - step : t + 3 + step : 2] * factors[same] - lower[same] * mu
        lower[other] = lower[t + 1 - step : t + step : 2] * factors[other] + upper[other] * mu
        upper[same] = moved
    return upper[t + 1 : -1][t % 2 :: 2]


def weyl_by_stepping(t: int) -> np.ndarray:
    """The numerators of Re P₀₀ for x, y ≥ 0, from one column, as (real, imaginary) pairs of arrays."""
    upper, lower = np.array([[[[2]], [[0]]], [[[0]], [[0]]]], object)

    def turned(pair: np.ndarray) -> np.ndarray:
        return np.stack([-pair[1], pair[0]])

    def apart(back: np.ndarray, on: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        zeros = np.zeros_like(back.take([0], axis))
        return np.concatenate([back, zeros], axis), np.concatenate([zeros, on], axis)

    for _ in range(t):
        a, b = apart(upper - (lower := turned(lower)), upper + lower, 2)
        upper, lower = a + b, turned(a - b)
        a, b = apart(upper + lower, upper - lower, 1)
        upper, lower = (a + b) >> 1, (a - b) >> 1
    return upper[0, (t + 1) // 2 :, (t + 1) // 2 :]


def family() -> Iterator[Row]:
    for name, t, limit, keys in (
        ("Dirac 1+1", 10_000, 5, {"kind": "dirac", "dimension": 1, "mass": "0.3"}),
        ("Weyl 2+1", 10_000, 5, {"dimension": 2}),
        ("Dirac 2+1", 10_000, 5, {"kind": "dirac", "dimension": 2, "mass": "0.3"}),
        ("Dirac 3+1", 500, 60, {"kind": "dirac", "dimension": 3, "mass": "0.3"}),
    ):
        seconds = once(lambda: amplitude(t, [0] * keys["dimension"], **keys).to_json())  # noqa: B023
        yield at_most(
            f"One exact site of {name}, t = {t}: the origin, the costliest", "", seconds, limit, " s"
        )
    for name, walk, t, stepping in (
        ("Dirac 1+1", DIRAC, 2000, dirac_by_stepping),
        ("Weyl 2+1", WEYL, 256, weyl_by_stepping),
    ):

        def table(walk: ClosedWalk = walk, t: int = t) -> np.ndarray:
            return Tabulation(load_backend("cpu"), walk, t, walk.cone(t), abs).compute(exact=True)[1]

        found = entries(from_limbs(table(), t))[0] // 2
        if not np.array_equal(found[:: 3 - walk.dimension], stepping(t)):
            raise SystemExit(f"stepping in integers disagrees with the table of {name}")
        python, ours = best(partial(stepping, t), table, rounds=2)
        work = f"Whole exact table of {name}, t = {t}, against stepping one column in Python integers"
        yield at_least(work, f"{1e3 * ours:.0f} ms against {python:.1f} s", python / ours, 10)
