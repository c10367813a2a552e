"""The predicted cost of stepping one family, from its compiled program and the device's own tiling."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from weylwalk.model.job import Evolution
from weylwalk.model.layout import Family, Layout
from weylwalk_worker.backends.cpu.stepping import tiling as cpu_tiling
from weylwalk_worker.backends.cuda.stepping import tiling as gpu_tiling
from weylwalk_worker.engine.kernel import on_kernel_axes
from weylwalk_worker.engine.ring import Frame
from weylwalk_worker.engine.slabs import Cuts
from weylwalk_worker.methods.tables import TableLayout

# Seconds on one core and in double precision, fitted to what benchmarks/planner.py prints.
NODE = 0.035e-9
DELAY_LINE = 0.06e-9
SERIES = 1.5e-9
LIBRARY_CALL = 12e-9
ROW = 25e-9
_LIBRARY_FUNCTIONS = (
    *("exp", "log", "log10", "pow", "fmod", "erf"),
    *("tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
_SLOW = dict.fromkeys(("sin", "cos", "mix", "word"), SERIES) | dict.fromkeys(_LIBRARY_FUNCTIONS, LIBRARY_CALL)


@dataclass(frozen=True)
class StepCost:
    """`seconds` on one core, the bytes of `memory` beside tables, and a GPU's `launches`."""

    seconds: float
    memory: float
    launches: float


def _work(frame: Frame, spec: Evolution) -> tuple[float, float, float]:
    """The rows and the cells of an average step, and the seconds of arithmetic for a cell."""
    times, shape = spec.t * np.arange(1, 16, 2) // 16, on_kernel_axes(frame.ring.shape, 1)
    extents, plain = (
        np.minimum(frame.extent.after(times), shape).astype(float),
        NODE * spec.dtype.itemsize / 16,
    )
    each = sum(_SLOW.get(part.op, plain) for part in frame.step.program.kernel.nodes if "z" in part.depends)
    return float(extents[:, :2].prod(axis=1).mean()), float(extents.prod(axis=1).mean()), each


def frames_of(layout: Layout, device: str = "cpu") -> list[Frame]:
    """Those of one process: all the families, or the slabs of the rank that has most."""
    if (ranks := layout.spec.slabs) == 1:
        return [Frame(layout, family) for family in layout.families]
    return [slab for family in layout.families for slab in Cuts(layout, family, device).slabs(ranks - 1)]


def step_cost(spec: Evolution, frame: Frame, threads: int, *, gpu: bool) -> StepCost:
    program, shape = frame.step.program, on_kernel_axes(frame.ring.shape, 1)
    kernel = program.kernel
    state = math.prod(shape) * kernel.wires * spec.dtype.itemsize
    if gpu:
        spare = state * gpu_tiling.spare_planes(kernel, shape, spec.dtype) / shape[0]
        slabs = shape[0] / gpu_tiling.slab_planes(kernel, shape, spec.dtype)
        launches = (
            spec.t / gpu_tiling.choose_tiling(kernel, spec.dtype).depth * slabs * (1 + bool(kernel.tallies))
        )
    else:
        spare, launches = cpu_tiling.choose_tiling(kernel, shape, spec.dtype, threads).spare_bytes(threads), 0
    rows, cells, each = _work(frame, spec)
    each += DELAY_LINE * spec.dtype.itemsize / 16 * (len(kernel.delays(0)) + len(kernel.delays(1)))
    return StepCost(spec.t * (ROW * rows + each * cells), state + spare, launches)


def flock_seconds(layout: Layout, family: Family) -> float:
    """The same steps for one member of a flock, whose members share the cost of a row."""
    rows, cells, each = _work(Frame(layout, family), layout.spec)
    return layout.spec.t * (ROW / 8 * rows + each * cells)


def table_bytes(frames: Sequence[Frame], dtype: np.dtype) -> int:
    return sum(own.nbytes(dtype) for own in TableLayout.of_steps(frames, cpu_tiling.MAX_LANES).values())
