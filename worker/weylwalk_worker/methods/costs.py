"""The predicted time and memory of each method, for one evolution."""

import math
from functools import cached_property

import numpy as np

from weylwalk.model.coefficients import table_seconds
from weylwalk.model.initial import Point
from weylwalk.model.job import Evolution
from weylwalk.model.layout import Family, Layout, sampled
from weylwalk_worker.engine.ring import Frame
from weylwalk_worker.exact.table import plane_bytes, plane_width
from weylwalk_worker.methods.base import is_product
from weylwalk_worker.methods.catalogue import evolver_for
from weylwalk_worker.methods.point import PointSource
from weylwalk_worker.methods.spectral import SMALL_BYTES, padded_shape, streams
from weylwalk_worker.methods.step_costs import StepCost, frames_of, step_cost, table_bytes

# Seconds on one core, fitted to what benchmarks/planner.py prints. Only their ratios decide anything.
FFT_LEVEL = 1.0e-9
WEYL_MODE = 18e-9
WALK_PRODUCT = 0.4e-9
WALK_COMPONENT = 40e-9
POINT_MODE = 20e-9
POINT_SITE = 30e-9
TOUCH_BYTE = 0.35e-9
OBSERVED_BYTE = 0.15e-9

# Seconds of Python, which neither more threads nor a GPU shorten.
STEPPING = 1e-3
OBSERVATION = 20e-6
BATCH = 1e-3
LAUNCH = 37e-6

Cost = tuple[float, float]
"""Seconds and bytes."""


def plane_memory(t: int, sites: int, threads: int) -> float:
    """What the closed form needs for planes of that many sites."""
    shared = 8 * (t / 14 + 2) * t * min(sites, t / 2) + 800 * sites
    return plane_bytes(t, sites) * plane_width(threads, t, sites) + shared


class Costs:
    def __init__(self, spec: Evolution, threads: int, device: str) -> None:
        self.spec, self.layout, self.threads, self.gpu = spec, Layout(spec), threads, device == "gpu"
        self.cell = spec.walk.size * spec.dtype.itemsize
        self.state = self.layout.state_bytes(spec.t)
        self.observed = bool(spec.observation_times)
        self.events = sampled(sorted({*spec.observation_times, *spec.snapshot_times}), 6)
        self.count = sum(n for _, n in self.events)
        self.disk = self.layout.stored_bytes()
        self.window = self.layout.state_bytes(spec.t, stored=not self.observed)

    def _sites(self, t: int) -> float:
        return self.layout.state_bytes(t) / self.cell

    def _cores(self, sites: float) -> float:
        return max(1.0, min(self.threads, sites / 2**15) * 0.9)

    def observing(self) -> float:
        """One pass over the state for each observation, whatever the method."""
        samples = sampled(self.spec.observation_times, 6)
        work = sum(n * self.layout.state_bytes(t) / self._cores(self._sites(t)) for t, n in samples)
        return OBSERVED_BYTE * work / self.spec.slabs

    def python(self, method: str) -> float:
        spec = self.spec
        observations, families = len(spec.observation_times), len(self.layout.families)
        if method != "step":
            # A transform takes some dozens of launches.
            return BATCH * observations + self.gpu * LAUNCH * 40 * self.count * families
        alone = not spec.period and self.state > 2**20
        seconds = (BATCH if alone else OBSERVATION) * observations + STEPPING * families
        launches = sum(cost.launches for cost in self._stepping) + 6 * observations * families
        return seconds + self.gpu * LAUNCH * launches

    def host(self, method: str) -> float:
        """What the host holds for a GPU: the state that it starts or resumes from."""
        return self.state / self.spec.slabs if method == "step" else self.layout.state_bytes(0)

    @cached_property
    def _frames(self) -> list[Frame]:
        return frames_of(self.layout, "gpu" if self.gpu else "cpu")

    @cached_property
    def _stepping(self) -> list[StepCost]:
        return [step_cost(self.spec, frame, self.threads, gpu=self.gpu) for frame in self._frames]

    def step(self) -> Cost:
        seconds = sum(cost.seconds for cost in self._stepping) / self._cores(8 * self._sites(self.spec.t))
        memory = sum(cost.memory for cost in self._stepping) + table_bytes(self._frames, self.spec.dtype)
        return seconds + TOUCH_BYTE * (memory + self.disk / self.spec.slabs), memory

    def _point(self) -> Cost:
        spec, half = self.spec, self.spec.t // 2 + 1
        per_step = 0 if spec.window and not self.observed else 5e-11
        modes = sum(
            n * (t + 2) ** 3 * (POINT_MODE / (1 if per_step else 2) + per_step * t) for t, n in self.events
        )
        work = modes + POINT_SITE * self.disk / self.cell
        (grid,) = self.layout.grids(self.layout.families[0], spec.t)
        octant = 64 * math.prod(min(n, half) for n in grid.crop(None if self.observed else spec.window).shape)
        memory = octant + min(2 * octant, 3 * SMALL_BYTES) + 200 * half**2
        memory += self.observed * min(self.window, 2**29)
        return work / self._cores(self._sites(spec.t)) + 1.5e-3 * self.count, memory

    def _transforms(self, family: Family) -> float:
        spec, product, size = self.spec, is_product(self.spec), self.spec.walk.size
        seconds, entries = 0.0, np.count_nonzero(spec.dynamics.stencil.matrices)
        for t, n in self.events:
            modes = len(family.parities) * math.prod(
                padded_shape(self.layout, family, t if product else spec.t)
            )
            fft = FFT_LEVEL * size * math.log2(modes + 1) * spec.dtype.itemsize / 16
            power = WALK_COMPONENT * size + WALK_PRODUCT * ((size**3 + 8) * math.log2(t + 2) + entries)
            each = (WEYL_MODE if spec.weyl_sign else power) + fft + TOUCH_BYTE * self.cell
            forward = 0 if product else fft * (1 if spec.period else 0.6) / self.count
            seconds += n * (modes * (each + forward) / self._cores(modes / 2) + 1.5e-3)
        return seconds

    def _spectrum(self, family: Family) -> float:
        shape, product = padded_shape(self.layout, family, self.spec.t), is_product(self.spec)
        padded = len(family.parities) * math.prod(shape) * self.cell
        slabs = padded / max(shape[:-1][:2], default=1) * (2 if self.spec.weyl_sign else 4) + 100 * sum(shape)
        if not streams(self.layout):
            return slabs + padded * (1.04 if self.count == 1 or product else 1.52)
        first = max(self.layout.grids(family, 0), key=lambda grid: grid.size)
        initial = len(family.parities) * self.cell * first.size * max(shape) / max(1, min(first.shape))
        return slabs + (not product) * initial + 1.25 * self.window + min(padded, 2 * SMALL_BYTES)

    def spectral(self) -> Cost:
        if evolver_for(self.spec, "spectral") is PointSource:
            return self._point()
        families = self.layout.families
        return sum(map(self._transforms, families)), sum(map(self._spectrum, families))

    def pathsum(self) -> Cost:
        spec = self.spec
        if walk := spec.closed_walk:
            tables = len(self.layout.families) * len(self.layout.families[0].parities) ** 2
            seconds = sum(
                n * (tables * walk.table_seconds(t) + 2e-7 * self._sites(t)) for t, n in self.events
            )
            return seconds, 400 * self._sites(spec.t) + walk.table_bytes(spec.t, exact=False)
        seconds = sum(
            n * (table_seconds(t) / self._cores(t**3) + 2e-7 * self._sites(t) + 5e-3) for t, n in self.events
        )
        direct = isinstance(spec.initial, Point) and not spec.period
        result = 1.5 * self.window * 32 / self.cell if direct else 130 * self._sites(spec.t)
        planes = plane_memory(spec.t, (spec.t // 2 + 1) ** 2, self.threads)
        return seconds, 32 * self._sites(0) + result + planes
