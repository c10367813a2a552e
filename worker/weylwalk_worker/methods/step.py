"""Stepping: any walk, by the kernel that the engine compiles for it."""

from collections.abc import Sequence

import numpy as np

from weylwalk.model.lattice import Bounds
from weylwalk.model.layout import Family
from weylwalk_worker.engine.ring import Frame
from weylwalk_worker.methods.base import DeviceBlock, Setting, whole
from weylwalk_worker.methods.evolver import Evolver
from weylwalk_worker.methods.observation import Sitting
from weylwalk_worker.methods.track import Track, check_steps


class Steps(Evolver):
    gradual = True

    def __init__(self, setting: Setting, family: Family) -> None:
        super().__init__(setting, family)
        self._track = track = Track(setting, family, frame := Frame(setting.layout, family))
        for grid in frame.held(track.t):
            setting.fill(track.block(grid).view(whole(grid.shape)), grid, frame.ring.lengths)

    def advance(self, t: int, sittings: Sequence[Sitting]) -> np.ndarray:
        check_steps(self._setting, times := np.arange(self._track.t, t))
        return self._track.losses(self._track.launch(t, self._track.looks(sittings)), times)

    def blocks(self, window: Bounds | None) -> list[DeviceBlock]:
        return self._track.blocks()
