"""Choosing a method and a device from predicted time and available memory. Nothing heavy is loaded."""

import math
from dataclasses import dataclass, replace

from weylwalk.errors import InputError
from weylwalk.model.coefficients import site_seconds, table_seconds
from weylwalk.model.exact import AmplitudeJob, Spec, TableJob, folded_counts
from weylwalk.model.initial import Point, Upload
from weylwalk.model.job import Evolution
from weylwalk.model.layout import Layout, too_large
from weylwalk.model.terms import Disorder
from weylwalk.units import size_text, time_text
from weylwalk_worker.exact.table import plane_bytes, plane_width
from weylwalk_worker.machine import Resources
from weylwalk_worker.methods.spectral import SMALL_BYTES, padded_shape, streams

WORKING_BYTES = 2e8
"""Chunks in flight, slabs, halos and the compiler."""

# Seconds on one core, from benchmarks/planner.py. Only their ratios decide anything.
WEYL_STEP = 1.5e-9
STENCIL_ENTRY = 0.3e-9
FFT_LEVEL = 0.9e-9
WEYL_MODE = 12e-9
WALK_PRODUCT = 0.9e-9
POINT_MODE = 9e-9
POINT_SITE = 6e-9
TOUCH_BYTE = 0.25e-9
GPU_CORES = 40
"""What a GPU is taken to be worth. It is an assumption, used only for the rough time in a plan."""


@dataclass(frozen=True)
class Plan:
    method: str
    seconds: float
    memory: float
    disk: float
    device: str = "cpu"
    reason: str = ""


def implementation(spec: Evolution, method: str) -> str:
    """The module that carries out `method` for this job."""
    point = isinstance(spec.initial, Point) and spec.weyl_sign and not spec.period
    return "point" if method == "spectral" and point else method


def _sampled(times: list[int]) -> list[tuple[int, float]]:
    """A few of the times, each with the number that it stands for."""
    chosen = times[:: -max(1, len(times) // 8)]
    return [(t, len(times) / len(chosen)) for t in chosen]


class _Costs:
    def __init__(self, spec: Evolution, threads: int, device: str) -> None:
        self.spec, self.layout, self.threads, self.gpu = spec, Layout(spec), threads, device == "gpu"
        self.cell = spec.walk.components * spec.dtype.itemsize
        self.state = self.layout.state_bytes(spec.t)
        self.whole = _sampled(spec.observation_times)
        self.stored = _sampled(spec.snapshot_times)
        self.disk = sum(n * self.layout.state_bytes(t, stored=True) for t, n in self.stored)

    def sites(self, t: int, *, stored: bool = False) -> float:
        return self.layout.state_bytes(t, stored=stored) / self.cell

    def cores(self, sites: float) -> float:
        return max(1.0, min(self.threads, sites / 2**15) * 0.9)

    def step(self) -> tuple[float, float]:
        spec, memory = self.spec, 0.0
        marks = [spec.t * (2 * i + 1) // 16 for i in range(8)]
        updates = spec.t / 8 * sum(map(self.sites, marks))
        for family in self.layout.families:
            shape = [
                (hi - lo) // s + 1
                for (lo, hi), s in zip(self.layout.bounds(family, spec.t), self.layout.spacing, strict=True)
            ]
            cells = len(family.parities) * math.prod(shape[:-1]) * (shape[-1] + 12)
            field = any(isinstance(term, Disorder | Upload) for term in spec.potential) * (
                2 * spec.dtype.itemsize + 24
            )
            memory += cells * ((1.13 if spec.weyl_sign and not self.gpu else 2) * self.cell + field)
        if spec.weyl_sign:
            seconds = (
                updates * WEYL_STEP * self.cell / 32 / self.cores(4 * self.sites(spec.t)) + 1e-5 * spec.t
            )
        else:
            each = max(STENCIL_ENTRY * spec.walk.stencil.pattern.sum(), 0.2e-9 * self.cell * (memory > 3e7))
            seconds = updates * each / self.cores(self.sites(spec.t) / 4) + 3e-7 * spec.t + 1e-3
        return seconds + TOUCH_BYTE * (memory + self.disk), memory

    def spectral(self) -> tuple[float, float]:
        spec, layout = self.spec, self.layout
        window = layout.state_bytes(spec.t, stored=not self.whole)
        events = self.whole + self.stored
        if implementation(spec, "spectral") == "point":
            modes = sum(n * (t + 2) ** 3 * (POINT_MODE + 2.5e-11 * t * (not spec.window)) for t, n in events)
            seconds = (modes + POINT_SITE * self.disk / self.cell) / self.cores(
                self.sites(spec.t)
            ) + 7e-4 * sum(n for _, n in events)
            octant = 64 * math.prod(
                min(n, spec.t // 2 + 1)
                for n in layout.grids(layout.families[0], spec.t)[0]
                .crop(None if self.whole else spec.window)
                .shape
            )
            return seconds, octant + min(2 * octant, 3 * SMALL_BYTES) + 200 * (spec.t // 2 + 1) ** 2 + bool(
                self.whole
            ) * min(window, 2**29)
        seconds = memory = 0.0
        count, point = sum(n for _, n in events), isinstance(spec.initial, Point)
        for family in layout.families:
            shape, size = padded_shape(layout, family), spec.walk.components
            modes = len(family.parities) * math.prod(shape)
            fft = FFT_LEVEL * size * math.log2(modes + 1) * spec.dtype.itemsize / 16
            mode = (
                WEYL_MODE
                if spec.weyl_sign
                else 25e-9 * size + WALK_PRODUCT * (size**3 + 8) * math.log2(spec.t + 2)
            )
            passes = count * (mode + fft + TOUCH_BYTE * self.cell) + (not point) * fft * (
                1 if spec.period else 0.6
            )
            seconds += modes * passes / self.cores(modes / 2) + 6e-4 * count + 5e-4
            padded = modes * self.cell
            plane = padded / (max(shape[:2]) if len(shape) == 3 else shape[0] if len(shape) == 2 else 1)
            if streams(layout):
                initial = max(layout.grids(family, 0), key=lambda grid: grid.size)
                memory += (
                    (not point)
                    * len(family.parities)
                    * self.cell
                    * initial.size
                    * max(shape)
                    / max(1, min(initial.shape))
                )
                memory += 1.25 * window + min(padded, 2 * SMALL_BYTES)
            else:
                memory += padded * (
                    1.02 if count == 1 or point else 1.52 if len(family.parities) == 1 else 2.02
                )
            memory += plane * (2 if spec.weyl_sign else 4) + 100 * sum(shape)
        return seconds, memory

    def pathsum(self) -> tuple[float, float]:
        spec = self.spec
        seconds = sum(
            n * (table_seconds(t) / self.cores(t**3) + 2e-7 * self.sites(t) + 3e-3)
            for t, n in self.whole + self.stored
        )
        direct = isinstance(spec.initial, Point) and not spec.period
        sites = self.sites(spec.t, stored=direct and not self.whole)
        return seconds, 32 * self.sites(0) + sites * (48 if direct else 130) + _plane_memory(
            spec.t, (spec.t // 2 + 1) ** 2, self.threads
        )


def _plane_memory(t: int, sites: int, threads: int) -> float:
    return (
        plane_bytes(t, sites) * plane_width(threads, t, sites)
        + 8 * (t / 14 + 2) * t * min(sites, t / 2)
        + 800 * sites
    )


def candidates(spec: Spec, threads: int, device: str) -> list[Plan]:
    """Every method that the job allows on this device, the fastest first."""
    if isinstance(spec, AmplitudeJob):
        size = len(spec.sites) * (spec.t + 100)
        plans = [
            Plan(
                "closed form",
                site_seconds(spec.t) * len(spec.sites) / threads,
                8 * size + spec.t**2 / 8,
                size,
            )
        ]
    elif isinstance(spec, TableJob):
        k1, k2, k3 = map(len, folded_counts(spec.t, spec.grid))
        disk = 64 * spec.grid.size + k1 * k2 * k3 * (32 + spec.exact * 1.5 * spec.t)
        seconds = table_seconds(spec.t) * k1 / (spec.t // 2 + 1) / threads
        plans = [Plan("closed form", seconds, _plane_memory(spec.t, k2 * k3, threads), disk)]
    else:
        costs, plans = _Costs(spec, threads, device), []
        for method in ("step", "spectral", "pathsum"):
            if spec.method in ("auto", method) and not spec.obstacle(method):
                seconds, memory = getattr(costs, method)()
                # A new checkpoint is written before the old one goes.
                checkpoints = 2 * costs.state * (method == "step" and seconds > spec.checkpoint_seconds)
                plans.append(Plan(method, seconds, memory, costs.disk + checkpoints))
    speed = GPU_CORES / threads if device == "gpu" else 1
    plans = [
        replace(p, device=device, seconds=p.seconds / speed, memory=p.memory + WORKING_BYTES) for p in plans
    ]
    return sorted(plans, key=lambda plan: plan.seconds)


def make_plan(spec: Spec, resources: Resources) -> Plan:
    """The fastest plan that fits, or an `InputError` that says what the job would need."""
    if spec.device == "gpu" and not resources.gpu:
        raise InputError(f'device = "gpu", but there is no usable GPU: {resources.no_gpu}')
    devices = (
        ["gpu", "cpu"] if spec.device == "auto" and resources.gpu else [spec.device.replace("auto", "cpu")]
    )
    why = f"no GPU: {resources.no_gpu}" if spec.device == "auto" else "the device was asked for"
    for device in devices:
        room = resources.gpu_memory if device == "gpu" else resources.memory
        plans = candidates(spec, resources.threads, device)
        fitting = [plan for plan in plans if plan.memory <= room]
        if device == "gpu":
            if isinstance(spec, Evolution) and Layout(spec).state_bytes(0) > resources.memory:
                fitting, room = [], resources.memory
            why = f"{resources.gpu} is usable" if fitting else f"the job does not fit {resources.gpu}"
        if fitting:
            best = fitting[0]
            rivals = [
                f"{p.method} {time_text(p.seconds) if p.memory <= room else 'does not fit'}" for p in plans
            ]
            return replace(best, reason=why + (f"; predicted: {', '.join(rivals)}" if len(plans) > 1 else ""))
    raise too_large(spec.t, min(plan.memory for plan in plans), room, isinstance(spec, Evolution))


def require_disk(plan: Plan, free: int | None) -> None:
    if free is not None and plan.disk > free:
        raise InputError(
            f"the job needs {size_text(plan.disk)} of disk, and {size_text(free)} is free; "
            "try fewer snapshots, or a [region]"
        )
