"""Taking a walk on a group or a graph from event to event."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

import numpy as np

from weylwalk.model.graphs.job import GraphJob, Source
from weylwalk.model.graphs.observables import series_of, tallies_of
from weylwalk.model.series import Series
from weylwalk.store.graphs import Moment
from weylwalk.store.group import Group
from weylwalk_worker.backends.interface import Backend
from weylwalk_worker.methods.controller import MAX_STRIDE, PAUSE_SECONDS
from weylwalk_worker.methods.graphs.course import Course, is_real

_PIECE = 2**15


class Listener(Protocol):
    def observed(self, series: Series) -> None: ...

    def snapshot(self, moment: Moment) -> None:
        """`moment` is valid only during this call."""

    def paused(self, t: int, moment: Callable[[], Moment]) -> None:
        """Called a few times a second."""


class GraphController:
    """The two sides of `psi` take turns, and step t writes side t % 2.

    On a group, that is the state ψ(t). On a graph it is C·ψ(t), after the coin, so that a vertex's
    probability is that of its own outputs there too. The other side is then S·ψ(t): the state, with each
    arc reversed.
    """

    def __init__(
        self, spec: GraphJob, course: Course, backend: Backend, resumed: Group | None = None
    ) -> None:
        self._spec, self._course, self._backend = spec, course, backend
        self._wiring = wiring = course.wiring
        self._gather, self._real = backend.gather(wiring), is_real(spec)
        self._t, self._width = resumed.attributes["t"] if resumed else 0, wiring.cell or 1
        length = (len(wiring.coin) + 1) * wiring.cell or len(wiring.source)
        dtype = np.finfo(spec.dtype).dtype if self._real else spec.dtype
        self._psi, self._visits = backend.xp.zeros((2, length), dtype), backend.xp.zeros(len(wiring.coin))
        read = (lambda rows: resumed.read("psi", (rows,))) if resumed else course.start
        backend.fill(self._psi[self._side][None], partial(self._write, read))
        if not wiring.cell:
            self._gather.run(self._psi, self._visits, np.array([[self._t % 2, len(wiring.coin), 0]]))
        visits = resumed.read("visits") if resumed else course.probability
        self._visits[: len(visits)] = backend.upload(visits)

    @property
    def _side(self) -> int:
        """Where the state is."""
        return (self._t + (not self._wiring.cell)) % 2

    def _sizes(self, times: np.ndarray | int) -> np.ndarray:
        return self._course.sizes[np.minimum(times, len(self._course.sizes) - 1)]

    @property
    def _positions(self) -> int:
        return int(self._sizes(self._t)) if self._wiring.cell else len(self._wiring.source)

    def _places(self, rows: slice) -> slice | np.ndarray:
        cell = self._wiring.cell
        return slice(rows.start * cell, rows.stop * cell) if cell else self._wiring.source[rows]

    def _write(self, read: Callable[[slice], np.ndarray], zeros: np.ndarray) -> None:
        for start in range(0, self._positions, _PIECE):
            values = read(rows := slice(start, min(start + _PIECE, self._positions))).ravel()
            zeros[0, self._places(rows)] = values.real if self._real else values

    def _probability(self, psi: np.ndarray) -> np.ndarray:
        count, cell = int(self._sizes(self._t)), self._wiring.cell
        first = np.arange(count + 1) * cell if cell else self._wiring.first
        p = np.zeros(count)
        for start in range(0, first[-1], _PIECE):
            stop = min(start + _PIECE, int(first[-1]))
            values = psi[slice(start, stop) if cell else self._wiring.source[start:stop]]
            owners = slice(np.searchsorted(first, start, "right") - 1, np.searchsorted(first, stop))
            lengths = np.diff(first[owners.start : owners.stop + 1].clip(start, stop))
            squares = np.square(values.real, dtype=float) + (
                0 if self._real else np.square(values.imag, dtype=float)
            )
            p[owners] += np.bincount(np.arange(len(lengths)).repeat(lengths), squares, len(lengths))
        return p

    def _moment(self) -> Moment:
        psi, shape = self._backend.to_host(self._psi[self._side]), (self._positions, self._width)
        visits = self._backend.to_host(self._visits)[: self._sizes(self._t)]

        def read(rows: slice) -> np.ndarray:
            return psi[self._places(rows)].reshape(-1, self._width)

        return Moment(self._t, shape, self._spec.dtype, read, self._probability(psi), visits)

    def _series(self, times: np.ndarray, tallies: np.ndarray) -> Series:
        point = isinstance(self._spec.initial, Source)
        return series_of(times, tallies, point=point, search=self._wiring.marked > 0)

    def _advance(self, t: int, after: int, listener: Listener) -> None:
        times = np.arange(self._t + 1, t + 1)
        observed = ((times % self._spec.observation_times.step == 0) | (times == self._spec.t)) & (
            times > after
        )
        tallies = self._gather.run(
            self._psi, self._visits, np.column_stack([times % 2, self._sizes(times), observed])
        )
        self._t = t
        if len(tallies):
            listener.observed(self._series(times[observed], tallies))

    def run(self, snapshots: Sequence[int], after: int, listener: Listener) -> None:
        """Evolve to the last of the `snapshots`. Times up to `after` are observed already."""
        wiring, stride = self._wiring, 1
        if after < 0:
            tallies = tallies_of(self._course.probability, wiring.distance, wiring.coin < wiring.marked)
            listener.observed(self._series(np.zeros(1, int), tallies[None]))
        most = min(MAX_STRIDE, max(1, self._gather.most_rows - 1) * self._spec.observation_times.step)
        for snapshot in snapshots:
            while self._t < snapshot:
                before, started = self._t, time.perf_counter()
                self._advance(min(snapshot, before + stride), after, listener)
                rate = (self._t - before) / (time.perf_counter() - started)
                stride = int(max(1, min(PAUSE_SECONDS * rate, 4 * stride, most)))
                if self._t < snapshot:
                    listener.paused(self._t, self._moment)
            listener.snapshot(self._moment())
            if snapshot < self._spec.t:
                listener.paused(snapshot, self._moment)
