"""The one loop that takes an evolution from event to event: observations, snapshots and pauses."""

import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Protocol

import numpy as np

from weylwalk.model.lattice import Bounds, tiles
from weylwalk.model.series import Series
from weylwalk.model.state import State
from weylwalk_worker.methods.base import Setting, in3
from weylwalk_worker.methods.evolver import Evolver
from weylwalk_worker.methods.observation import (
    Sitting,
    next_sittings,
    observed,
    require_finite,
    with_absorbed,
)

PAUSE_SECONDS = 0.25
MAX_STRIDE = 2**15
"""The most steps at once. Each takes a row of a few small tables."""
_QUICK_BYTES = 2**31
"""The bytes of a state times its steps: under a second's work, even with formulas in the kernel."""
_QUICK_WITH_RANKS = 32
"""However small the state, ranks may have to exchange halos at every step."""

Absorbed = Mapping[str, float]
"""The probability that each absorber has taken, by its name; "" stands for all that have none."""


class Listener(Protocol):
    def observed(self, series: Series) -> None: ...

    def snapshot(self, state: State, absorbed: Absorbed) -> None:
        """`state` is valid only during this call, unless its time is the job's last."""

    def paused(self, t: int, absorbed: Absorbed, state: Callable[[], State] | None) -> None:
        """Called a few times a second. `state` is given if the evolution could be resumed from it."""


def _since(started: float) -> float:
    return time.perf_counter() - started


class Controller:
    """Under several ranks each has one, and the states that it gives its listener are that rank's part."""

    def __init__(self, setting: Setting, evolver: type[Evolver], absorbed: Absorbed | None = None) -> None:
        self._setting, self._gradual, self._t = setting, evolver.gradual, setting.t0
        self._names = setting.spec.dynamics.absorbers
        self._totals = np.array([(absorbed or {}).get(name, 0.0) for name in self._names])
        self._source = setting.source()
        self._evolvers = [evolver(setting, family) for family in setting.layout.families]

    @property
    def _absorbed(self) -> Absorbed:
        return dict(zip(self._names, self._totals.tolist(), strict=True))

    def _state(self, window: Bounds | None = None) -> State:
        spec, backend = self._setting.spec, self._setting.backend
        blocks = tuple(
            block.on_host(backend) for evolver in self._evolvers for block in evolver.blocks(window)
        )
        reach = self._setting.layout.spread(self._source, self._t)
        state = State(
            blocks,
            spec.walk.axes,
            spec.walk.size,
            spec.dtype,
            self._t,
            spec.period,
            start=spec.start,
            reach=reach,
        )
        return state.crop(window) if window else state

    def _advance(self, t: int, sittings: Sequence[Sitting]) -> Series:
        tasks = [partial(evolver.advance, t, sittings) for evolver in self._evolvers]
        # A jump shares its own work between the threads, and needs its memory for one family at a time.
        # Ranks must take the families in one order.
        stepping = self._setting.backend.stepping
        together = self._gradual and self._setting.team.size == 1
        losses = stepping.side_by_side(tasks) if together else [task() for task in tasks]
        series = observed(self._setting, sittings, self._source) if sittings else {}
        before, self._t = self._t, t
        if self._names:
            # Summed step by step, so that the totals do not depend on where the pauses fell.
            totals = np.cumsum(np.vstack([self._totals, np.sum(losses, axis=0)]), axis=0)
            self._totals = totals[-1]
            if series:
                columns = totals[series["t"] - before].T
                named = {name: column for name, column in zip(self._names, columns, strict=True) if name}
                series = with_absorbed(series, reduce(np.add, columns)) | named
        return series

    def _first_stride(self) -> int:
        """As many steps as are sure to be quick, before any has been timed."""
        stride = MAX_STRIDE if self._setting.team.size == 1 else _QUICK_WITH_RANKS
        while stride > 2 and stride * self._setting.layout.state_bytes(self._t + stride) > _QUICK_BYTES:
            stride //= 4
        return stride

    def _require_finite(self) -> None:
        """Outside the stored window too. One sum costs far less than an observation."""
        for block in (block for evolver in self._evolvers for block in evolver.blocks(None)):
            for cells in tiles(block.grid.shape):
                with np.errstate(all="ignore"):
                    total = block.view(in3(cells, slice(0, 1))).sum()
                require_finite(self._setting.backend.to_host(total), self._setting.spec)

    def _towards(self, t: int, waiting: np.ndarray, listener: Listener) -> np.ndarray:
        """Go to `t`, or as far as one batch of observations reaches. Returns those that are still waiting."""
        due = waiting[: np.searchsorted(waiting, t, "right")]
        sittings = next_sittings(self._setting, due)
        count = sum(len(sitting.times) for sitting in sittings)
        if series := self._advance(t if count == len(due) else int(due[count - 1]), sittings):
            listener.observed(series)
        return waiting[count:]

    def run(self, snapshots: Sequence[int], observations: Sequence[int], listener: Listener) -> None:
        """Evolve to the last of the `snapshots`, and tell the listener of each event on the way."""
        spec, waiting = self._setting.spec, np.array(observations, np.int64)
        stride, team = self._first_stride(), self._setting.team
        for snapshot in snapshots:
            while True:
                before, started = self._t, time.perf_counter()
                stop = before + stride if self._gradual else int(waiting[0]) if len(waiting) else snapshot
                waiting = self._towards(min(snapshot, stop), waiting, listener)
                if self._t >= snapshot:
                    break
                self._setting.backend.synchronize()
                rate = (self._t - before) / team.first(partial(_since, started))
                # Whole sweeps where they take under two seconds, and never a sudden leap in length.
                stride = int(max(2, min(24, 2 * rate), min(PAUSE_SECONDS * rate, 4 * stride, MAX_STRIDE)))
                listener.paused(self._t, self._absorbed, self._state if self._gradual else None)
            if snapshot == spec.t and not spec.free and not spec.observation_times:
                team.gather(self._require_finite)
            listener.snapshot(self._state(spec.window), self._absorbed)
            if snapshot < spec.t:
                listener.paused(snapshot, self._absorbed, self._state if self._gradual else None)
