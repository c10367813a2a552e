"""A flock on a GPU: one block for each member. The host waits only for the findings of a whole tour."""

import math

import numpy as np

from weylwalk_worker.backends.arrays import Array
from weylwalk_worker.backends.cuda.launcher import Launcher
from weylwalk_worker.backends.cuda.stepping.emitter import flock_source
from weylwalk_worker.backends.cuda.stepping.tiling import BLOCK
from weylwalk_worker.backends.flocks import Findings, Tour, moments
from weylwalk_worker.backends.stepping import Loaded

SHARED_BYTES = (5_632, 22_528)
"""For one side of a state. A block may have 48 KB in all, and with less of it more blocks run at once."""


def shared_amplitudes(size: int, dtype: np.dtype) -> int:
    """The room that a state of `size` amplitudes gets in shared memory, or 0 if it is too large."""
    return next((room for limit in SHARED_BYTES if size <= (room := limit // dtype.itemsize)), 0)


def _pitch(array: Array) -> int:
    return array.strides[0] // array.itemsize * (len(array) > 1)


class CudaFlock:
    def __init__(self, launcher: Launcher, step: Loaded, probe: Loaded, start: Array, members: int) -> None:
        self._launcher, self._step, self._probe, self._side = launcher, step, probe, 0
        self._states = launcher.xp.zeros((members, 2, step.kernel.wires, *step.shape), step.dtype)
        self._states[:, 0, :, *map(slice, start.shape[2:])] = start
        self._size = step.kernel.wires * math.prod(step.shape)

    def _data(self, loaded: Loaded, per_step: Array, itinerary: np.ndarray) -> tuple[Array, ...]:
        arrays = (*loaded.numbers, *loaded.tables, per_step)
        return (*arrays, *self._launcher.up(np.array(list(map(_pitch, arrays)), np.int64), itinerary))

    def _launch(
        self, name: str, data: tuple[Array, ...], row: int, results: Array, *more: Array | int
    ) -> None:
        """With `FLOCK_ARGUMENTS`, and then `more`."""
        step, glancing = self._step, name == "flock_glance"
        shared = 0 if glancing else shared_amplitudes(self._size, step.dtype)
        text = flock_source((self._probe if glancing else step).kernel, step.dtype, shared)
        arguments = (self._states, *data, row, results, np.int64(_pitch(results)), self._size, self._side)
        packed = tuple(np.int32(a) if type(a) is int else a for a in (*arguments, *step.shape, *more))
        self._launcher.runtime.kernel(text, name)((len(self._states), 1), (BLOCK,), packed)

    def amplitudes(self) -> np.ndarray:
        return self._launcher.runtime.to_host(self._states[:, self._side])

    def advance(self, tour: Tour, per_step: Array, per_glance: Array) -> Findings:
        xp, members, glances, done = self._launcher.xp, len(self._states), tour.glances, 0
        step, probe = self._step.kernel, self._probe.kernel
        stepping = self._data(self._step, per_step, tour.itinerary)
        probing = self._data(self._probe, per_glance, tour.probe_itinerary)
        boxes = np.minimum(tour.extents, self._step.shape)
        (extents,) = self._launcher.up(boxes)
        # The spare entries keep these from being empty.
        tallies = xp.zeros((members, len(glances) + 1, len(step.tallies) + 1))
        probed = xp.zeros((members, len(glances) + 1, len(probe.tallies) + moments(probe.dimension)))
        densities, dropped = (
            xp.zeros((members, tour.kept + 1)),
            xp.empty((members, math.prod(self._step.shape))),
        )
        for row, glance in enumerate([*glances, None]):
            if steps := (glance.steps if glance else len(tour.itinerary)) - done:
                self._launch("flock_steps", stepping, done, tallies[:, row], extents, steps)
                self._side, done = (self._side + steps) % 2, done + steps
            if glance:
                density = dropped if glance.kept is None else densities[:, glance.kept :]
                place = (glance.wire, *boxes[done].tolist(), *glance.shift, *glance.shape)
                self._launch(
                    "flock_glance", probing, row, probed[:, row], density, np.int64(_pitch(density)), *place
                )
        to_host = self._launcher.runtime.to_host
        return Findings(to_host(tallies)[..., :-1], to_host(probed)[:, :-1], to_host(densities)[:, :-1])
