"""The predicted cost of stepping one family, from its compiled program and the device's own tiling."""

import math
from dataclasses import dataclass

import numpy as np

from weylwalk.model.layout import Family, Layout
from weylwalk_worker.backends.cpu.stepping import tiling as cpu_tiling
from weylwalk_worker.backends.cuda.stepping import tiling as gpu_tiling
from weylwalk_worker.engine.kernel import on_kernel_axes
from weylwalk_worker.engine.ring import Frame
from weylwalk_worker.methods.tables import TableLayout

# Seconds on one core and in double precision, fitted to what benchmarks/planner.py prints.
NODE = 0.035e-9
DELAY_LINE = 0.06e-9
SERIES = 1.5e-9
LIBRARY_CALL = 12e-9
ROW = 25e-9
_SLOW = {"sin": SERIES, "cos": SERIES, "mix": SERIES, "word": SERIES} | dict.fromkeys(
    ("tan", "exp", "log", "tanh", "atan2", "pow", "fmod"), LIBRARY_CALL
)


@dataclass(frozen=True)
class StepCost:
    """`seconds` on one core, the bytes of `memory` beside tables, and a GPU's `launches`."""

    seconds: float
    memory: float
    launches: float


def step_cost(layout: Layout, family: Family, threads: int, *, gpu: bool) -> StepCost:
    spec, frame = layout.spec, Frame(layout, family)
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
    extents = np.minimum(frame.extent.after(spec.t * np.arange(1, 16, 2) // 16), shape).astype(float)
    plain = NODE * spec.dtype.itemsize / 16
    each = sum(_SLOW.get(part.op, plain) for part in kernel.nodes if "z" in part.depends)
    each += DELAY_LINE * spec.dtype.itemsize / 16 * (len(kernel.delays(0)) + len(kernel.delays(1)))
    per_step = (extents[:, 0] * extents[:, 1] * (ROW + each * extents[:, 2])).mean()
    return StepCost(spec.t * float(per_step), state + spare, launches)


def table_bytes(layout: Layout) -> int:
    tables = TableLayout.of_steps([Frame(layout, family) for family in layout.families], cpu_tiling.MAX_LANES)
    return sum(own.nbytes(layout.spec.dtype) for own in tables.values())
