"""The one loop that takes an evolution from event to event: observations, snapshots and pauses."""

import time
from collections.abc import Callable
from importlib import import_module
from typing import Any, Protocol

from weylwalk.model.lattice import Bounds, Reach
from weylwalk.model.state import State
from weylwalk_worker.methods.base import DeviceBlock, Evolver, Setting
from weylwalk_worker.methods.costs import implementation
from weylwalk_worker.methods.observation import observe
from weylwalk_worker.methods.step import WeylSteps

PAUSE_SECONDS = 0.25
_CLASSES = {"step": "stepper", "spectral": "Spectral", "point": "PointSource", "pathsum": "PathSum"}


class Listener(Protocol):
    def observed(self, row: dict[str, Any]) -> None: ...

    def snapshot(self, state: State, absorbed: float) -> None:
        """`state` is valid only during this call, unless its time is the job's last."""

    def paused(self, t: int, absorbed: float, state: Callable[[], State] | None) -> None:
        """Called a few times a second. `state` is given where a restart would be bit-identical."""


class Controller:
    def __init__(self, setting: Setting, method: str, absorbed: float = 0.0) -> None:
        self._setting, self._stepping, self._absorbed, self._t = (
            setting,
            method == "step",
            absorbed,
            setting.t0,
        )
        self._source = setting.source()
        name = implementation(setting.spec, method)
        start = getattr(import_module(f"weylwalk_worker.methods.{name}"), _CLASSES[name])
        self._evolvers: list[Evolver] = [start(setting, family) for family in setting.layout.families]

    @property
    def _reach(self) -> tuple[Reach, ...] | None:
        return self._setting.layout.spread(self._source, self._t)

    def _state(self, window: Bounds | None = None) -> State:
        spec, backend = self._setting.spec, self._setting.backend
        blocks = tuple(
            block.on_host(backend) for evolver in self._evolvers for block in evolver.blocks(window)
        )
        state = State(
            blocks,
            spec.walk.axes,
            spec.walk.components,
            spec.dtype,
            self._t,
            spec.period,
            start=spec.start,
            reach=self._reach,
        )
        return state.crop(window) if window else state

    def _observation(self) -> dict[str, Any]:
        blocks: list[DeviceBlock] = []
        for evolver in self._evolvers:
            blocks += evolver.unrolled() if isinstance(evolver, WeylSteps) else evolver.blocks(None)
        row = {"t": self._t, **observe(self._setting.backend, self._setting.spec, blocks, self._reach)}
        return {**row, "absorbed": self._absorbed} if self._setting.spec.absorber else row

    def _advance(self, t: int) -> None:
        # Summed step by step, so that the total does not depend on where the pauses fell.
        for losses in zip(*[evolver.advance(t) for evolver in self._evolvers], strict=True):
            self._absorbed += sum(losses)
        self._t = t

    def run(self, snapshots: list[int], observations: list[int], listener: Listener) -> None:
        stored, observed = set(snapshots), set(observations)
        stride = 2 if self._setting.layout.state_bytes(self._t) > 2**26 else 24
        for event in sorted(stored | observed):
            while self._stepping and self._t < event:
                before, started = self._t, time.perf_counter()
                self._advance(min(event, before - before % 2 + stride))
                self._setting.backend.synchronize()
                rate = (self._t - before) / (time.perf_counter() - started)
                # Whole sweeps where they take under two seconds, and never a sudden leap in length.
                stride = int(max(2, min(12, 2 * rate), min(PAUSE_SECONDS * rate, 4 * stride))) // 2 * 2
                if self._t < event:
                    listener.paused(self._t, self._absorbed, self._state)
            self._advance(event)
            if event in observed:
                listener.observed(self._observation())
            elif event == self._setting.spec.t and not self._setting.spec.free:
                self._observation()  # It fails if the state is not finite, even outside the stored window.
            if event in stored:
                listener.snapshot(self._state(self._setting.spec.window), self._absorbed)
            if event < self._setting.spec.t:
                listener.paused(
                    event, self._absorbed, self._state if self._stepping and event % 2 == 0 else None
                )
