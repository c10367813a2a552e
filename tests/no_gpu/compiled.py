"""The generated sources of a job, and what NVRTC makes of a source."""

import re
from typing import NamedTuple

import weylwalk as ww
from weylwalk.model.job import Evolution
from weylwalk.model.layout import Layout
from weylwalk_worker.backends.cuda.flock import SHARED_BYTES
from weylwalk_worker.backends.cuda.runtime import OPTIONS
from weylwalk_worker.backends.cuda.stepping import emitter
from weylwalk_worker.engine.probe import compile_probe
from weylwalk_worker.engine.ring import Frame

CUPY_ADDS = ["-ftz=true", "--device-as-default-execution-space"]
_USE = (
    r"properties for (\w+)\D+(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads"
    r"\s+ptxas info\s+: Used (\d+) registers"
)


class Use(NamedTuple):
    stack: int
    spills: int
    registers: int


def _kernels(keys):
    spec = Evolution.parse({"t": 9, "initial": ww.point(), **keys})
    layout = Layout(spec)
    return (
        spec.dtype,
        Frame(layout, layout.families[0]).step.program.kernel,
        compile_probe(spec.dynamics).kernel,
    )


def sweep_and_probe(**keys):
    dtype, *kernels = _kernels(keys)
    return [emitter.source(kernel, dtype) for kernel in kernels]


def steps_and_glance(**keys):
    """Those of an ensemble, with the most shared memory that a member gets."""
    dtype, step, probe = _kernels(keys)
    return [
        emitter.flock_source(step, dtype, SHARED_BYTES[-1] // dtype.itemsize),
        emitter.flock_source(probe, dtype),
    ]


def resources_used(text, architecture):
    """For each kernel: its bytes of stack and of spills, and its registers."""
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(text, "kernel.cu", [], [])
    try:
        nvrtc.compileProgram(program, [*OPTIONS, *CUPY_ADDS, f"-arch={architecture}", "--ptxas-options=-v"])
    except nvrtc.NVRTCError:
        raise AssertionError(nvrtc.getProgramLog(program)) from None
    found = ((name, *map(int, numbers)) for name, *numbers in re.findall(_USE, nvrtc.getProgramLog(program)))
    return {name: Use(stack, stores + loads, registers) for name, stack, stores, loads, registers in found}
