"""The Weyl step against a plain copy. The copy reads and writes each amplitude once."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

import numpy as np

from weylwalk.model.initial import plane_wave
from weylwalk.model.job import Evolution
from weylwalk.model.layout import Layout
from weylwalk_worker.backends.interface import Backend
from weylwalk_worker.methods.base import Setting
from weylwalk_worker.methods.step import Steps

STEPS = 24
_LARGEST_EDGE = 256


@dataclass(frozen=True)
class Speed:
    """`ratio` is the step's rate as a share of the copy's."""

    precision: str
    edge: int
    site_updates_per_second: float
    copied_bytes_per_second: float
    ratio: float


def _seconds(backend: Backend, action: Callable[[], object]) -> float:
    """The best of three, after one run to warm up."""
    times = []
    for _ in range(4):
        backend.synchronize()
        started = time.perf_counter()
        action()
        backend.synchronize()
        times.append(time.perf_counter() - started)
    return min(times[1:])


def _stepping(backend: Backend, edge: int, precision: str) -> float:
    keys = {"t": 10**6, "precision": precision, "lattice": {"period": [2 * edge] * 3}}
    spec = Evolution.parse({**keys, "initial": plane_wave([0, 0, 0])})
    layout, times = Layout(spec), count(STEPS, STEPS)
    steps = Steps(Setting(spec, layout, backend, {}), layout.families[0])
    return _seconds(backend, lambda: steps.advance(next(times), ()))


def measure(backend: Backend, precision: str, room: int) -> Speed:
    """On a torus that is far larger than any cache, if `room` bytes allow it."""
    dtype = np.dtype(np.complex128 if precision == "double" else np.complex64)
    edge = max(8, min(_LARGEST_EDGE, int((room / 8 / (2 * dtype.itemsize)) ** (1 / 3)) // 8 * 8))
    shape = (edge,) * 3
    step = _stepping(backend, edge, precision)
    source, target = (backend.xp.empty((2, *shape), dtype) for _ in range(2))
    source[...] = 1
    bounds = np.linspace(0, edge, backend.width + 1).astype(int).tolist()

    def copy_share(share: int) -> None:
        planes = slice(bounds[share], bounds[share + 1])
        for _ in range(STEPS):
            target[:, planes] = source[:, planes]

    def copy() -> None:
        backend.each(copy_share, range(backend.width))

    copying = _seconds(backend, copy)
    return Speed(precision, edge, STEPS * edge**3 / step, 2 * STEPS * source.nbytes / copying, copying / step)
