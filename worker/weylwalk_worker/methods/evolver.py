"""What the controller asks of a method, and the part of it that all the methods that jump share."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from weylwalk.model.lattice import Bounds, tiles
from weylwalk.model.layout import Family
from weylwalk_worker.engine.ring import Ring
from weylwalk_worker.methods.base import DeviceBlock, Setting, flipped, in3
from weylwalk_worker.methods.observation import Observer, Sitting

_SLAB_SITES = 2**24


class Evolver:
    """One family of sublattices under one method. Unless it is `gradual`, it works a state out when asked."""

    gradual: ClassVar[bool] = False
    """Whether it goes through every time. Then it can be paused anywhere, and resumed from its state."""

    def __init__(self, setting: Setting, family: Family) -> None:
        self._setting, self._family, self._t = setting, family, setting.t0
        self._observer = Observer(setting, family, Ring.of(setting.layout, family))

    def blocks(self, window: Bounds | None) -> list[DeviceBlock]:
        """The present state, at least inside `window`."""
        raise NotImplementedError

    def _jump(self, t: int) -> None:
        self._t = t

    def advance(self, t: int, sittings: Sequence[Sitting]) -> np.ndarray:
        """Move on to `t`, observing on the way. Returns (step, absorber): the probability that each took.

        Unless the method is gradual, the only time to observe is `t`.
        """
        self._jump(t)
        for sitting in sittings:
            for block in self.blocks(None):
                _, *rest = shape = block.grid.shape
                for cells in tiles(shape, (max(1, _SLAB_SITES * shape[0] // block.grid.size), *rest)):
                    array = flipped(block.view(in3(cells, slice(0, 1))), len(shape))
                    self._setting.backend.stepping.look(
                        self._observer.patch(sitting, block.grid.part(cells)), array
                    )
        return np.zeros((0, 0))
