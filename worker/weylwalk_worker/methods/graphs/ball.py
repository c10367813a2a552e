"""The ball of a group that a walk reaches, and its size ahead of time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from weylwalk.errors import InputError
from weylwalk.model.graphs.groups import Element, Group
from weylwalk.model.graphs.network import MAX_ARCS

SAMPLE = 2**17
"""So many elements are found to measure the growth."""
FINITE_SAMPLE_BYTES = 4e8
"""A finite group stops growing at some point, so more is spent before its ball is taken to be huge."""
_AT_ONCE = 2**18


class Ball:
    """The elements within `radius` moves of `origin`, nearest first. It is built by `grow`."""

    def __init__(self, group: Group, moves: tuple[Element, ...], origin: Element, radius: int) -> None:
        self._group, self._moves, self._radius = group, np.array(moves), radius
        self.elements, self.distance = np.array([origin]), np.zeros(1, np.int32)
        self.heads, self._slots = np.full((1, len(moves)), -1, np.int32), np.zeros(0, np.int32)
        self.count, self._done = 1, 0

    @property
    def whole(self) -> bool:
        return self._done == self.count or int(self.distance[self._done]) >= self._radius

    @property
    def sizes(self) -> np.ndarray:
        """Of the ball at each radius that is complete."""
        shells = np.bincount(self.distance[: self.count])
        return (shells if self.whole else shells[: self.distance[self._done] + 1]).cumsum()

    def reserve(self, count: int) -> None:
        """Pages that are never written take no memory."""
        count += 2 * len(self._moves) + 2
        if count * len(self._moves) > MAX_ARCS:
            raise InputError(
                f"the ball has more than {MAX_ARCS // len(self._moves):.1e} elements, which is the limit"
            )
        for name in ("elements", "distance", "heads"):
            old = getattr(self, name)
            setattr(self, name, new := np.empty((count, *old.shape[1:]), old.dtype))
            new[: self.count] = old[: self.count]
        self._slots = np.zeros(2 ** (3 * count // 2).bit_length(), np.int32)

    def grow(self, most: float = math.inf, pulse: Callable[[], None] = lambda: None) -> None:
        """Until it is whole, or has about `most` elements."""
        from weylwalk_worker.backends.cpu.ball import OVERFLOW, Found, expand

        group, side = self._group, 0 if self._group.permutes else self._group.n
        while not self.whole and self.count < most:
            if self.count + len(self._moves) >= len(self.elements):
                self.reserve(int(min(most, max(1024, 2 * self.count))))
            found = Found(self.elements, self.distance, self.heads, self._slots)
            ends = self._done, self.count, self._radius, self._done + _AT_ONCE
            self._done, count = expand(found, self._moves, side, group.modulus, *ends)
            if count == OVERFLOW:
                steps = self.distance[self._done]
                raise InputError(
                    f"the entries of the group's matrices may pass 2^62 in step {steps + 1}: "
                    f"give a modulus, or t of at most {steps}"
                )
            self.count = count
            pulse()


@dataclass(frozen=True)
class Growth:
    """`size` is that of the last ball, and `mean` its average over the steps."""

    size: float
    mean: float
    note: str


def _extrapolated(sizes: np.ndarray, t: np.ndarray) -> np.ndarray:
    """By size ∝ r^d·e^(g·r), through three radii of those measured, with neither d nor g negative."""
    last = len(sizes) - 1
    radii = np.array([last - 2 * (gap := max(1, last // 4)), last - gap, last]).clip(0)
    logs, scales = np.diff(np.log(sizes[radii])), np.diff(np.log(radii + 0.5))
    d, g = np.linalg.lstsq(np.column_stack([scales, np.diff(radii)]), logs, rcond=None)[0]
    d, g = (0, logs[1] / gap) if d < 0 else (logs[1] / scales[1], 0) if g < 0 else (d, g)
    return sizes[-1] * np.exp(np.minimum(600, d * np.log((t + 0.5) / (last + 0.5)) + g * (t - last)))


def _order_bound(group: Group, elements: np.ndarray) -> float:
    """From the entries that have been seen to vary."""
    varying = (elements != elements[0]).any(axis=0)
    if group.permutes:
        return float(math.factorial(int(varying.sum())))
    signs = np.isin(elements, (1, group.modulus - 1)).all(axis=0)
    exponent = math.log(2) * (varying & signs).sum() + math.log(group.modulus or 1) * (varying & ~signs).sum()
    return math.exp(min(600, exponent)) if group.modulus else math.inf


def _growth(group: Group, ball: Ball, t: int) -> Growth:
    sizes, times = ball.sizes, np.linspace(0, t, 101).round().astype(int)
    known = sizes[np.minimum(times, len(sizes) - 1)]
    if ball.whole:
        return Growth(ball.count, float(known.mean()), f"a ball of {ball.count} elements")
    beyond = _extrapolated(sizes, times).clip(
        ball.count, max(ball.count, _order_bound(group, ball.elements[: ball.count]))
    )
    each = np.where(times < len(sizes), known, beyond)
    note = f"a ball of about {each[-1]:.2g} elements (it grows to {sizes[-1]} in {len(sizes) - 1} steps)"
    return Growth(float(each[-1]), float(each.mean()), note)


@lru_cache(64)
def measured_growth(group: Group, moves: tuple[Element, ...], origin: Element, t: int) -> Growth:
    ball = Ball(group, moves, origin, t)
    ball.grow(SAMPLE)
    most = FINITE_SAMPLE_BYTES / (8 * len(origin) + 4 * len(moves) + 20)
    if group.finite and _growth(group, ball, t).size > 4 * most:
        ball.reserve(int(most))
        ball.grow(most)
    return _growth(group, ball, t)
