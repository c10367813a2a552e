"""What can be known of the CUDA kernels with no GPU: registers and spills from NVRTC, and the bytes moved."""

import sys
from collections.abc import Iterator
from pathlib import Path

import weylwalk as ww
from common import Row
from steps import FIELD
from weylwalk.model.formulas.scope import Scope
from weylwalk.model.job import Evolution
from weylwalk.model.layout import Layout
from weylwalk_worker.backends.cuda.backend import CudaBackend
from weylwalk_worker.backends.cuda.sources import source
from weylwalk_worker.backends.cuda.stepping.emitter import table_source
from weylwalk_worker.backends.cuda.stepping.tiling import choose_tiling
from weylwalk_worker.engine.ring import Frame
from weylwalk_worker.methods.base import Setting
from weylwalk_worker.methods.step import Steps

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from no_gpu.compiled import resources_used, steps_and_glance, sweep_and_probe
from no_gpu.host import HostRuntime, kernel_names

SPLIT_STEP = [ww.Coin("rotation", 1), ww.Shift([1, 0]), ww.Coin("rotation", "tanh(x)"), ww.Shift([0, -1])]
WALKS = {
    "Weyl, 128³": ({}, [256] * 3),
    "Weyl in a field, 128³": ({"potential": FIELD}, [256] * 3),
    "Dirac 3+1 in a field, 2 × 96³": ({"walk": ww.Dirac(0.3), "potential": FIELD}, [192] * 3),
    "Grover, 2048²": ({"walk": ww.Coined(2, "grover")}, [2048] * 2),
    "Grover, 128³": ({"walk": ww.Coined(3, "grover")}, [128] * 3),
    "split-step with θ(x), 2²⁰": ({"walk": ww.Layers(SPLIT_STEP)}, [2**20]),
}


def cuda_counts() -> Iterator[Row]:
    for name, (keys, period) in WALKS.items():
        start = ww.plane_wave([0] * len(period))
        spec = Evolution.parse({"t": 8, "initial": start, "lattice": {"period": period}, **keys})
        layout, runtime = Layout(spec), HostRuntime()
        family, cell = layout.families[0], spec.walk.size * spec.dtype.itemsize
        depth = choose_tiling(Frame(layout, family).step.program.kernel, spec.dtype).depth
        Steps(Setting(spec, layout, CudaBackend(runtime), {}), family).advance(depth, ())
        moved = runtime.traffic["sweep"] / depth / sum(grid.size for grid in layout.grids(family, 0))
        used = [resources_used(text, "sm_80") for text in sweep_and_probe(**keys)]
        sweep, probe = used[0]["sweep"], used[1]["observe"]
        text = f"{depth} steps a pass; {sweep.registers} and {probe.registers} registers; "
        text += f"{sweep.spills} and {probe.spills} bytes spilled"
        yield Row(f"CUDA, counted: {name}", text, f"{moved:.0f} B of {2 * cell}")
    fixed = [source(file, True, 4) for file in ("weyl_modes", "walk_modes", "residues", "gather")]
    tables = table_source([Scope().formula("phi", "sin(x*y) + random(z)").re])[0]
    others = {"collect": used[0]["collect"]}
    for text in (tables, *fixed, *steps_and_glance(walk=ww.Coined(2))):
        found = resources_used(text, "sm_80")
        others |= {name: found[name] for name in kernel_names(text)}
    text = ", ".join(f"`{name}` {use.registers}" for name, use in others.items())
    yield Row(
        "CUDA, counted: registers of the other kernels",
        text,
        f"{sum(use.spills for use in others.values())} B spilled",
    )
