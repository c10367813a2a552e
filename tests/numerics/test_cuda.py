"""Every kernel compiles for real GPUs, and stepping leaves the device alone."""

import inspect
import re
import sys

import pytest

import weylwalk as ww
from no_gpu.host import HostRuntime, kernel_names, replacing
from weylwalk.model.walks import Coined, Dirac, Weyl
from weylwalk_worker.backends import tables
from weylwalk_worker.backends.cuda.backend import CudaBackend
from weylwalk_worker.backends.cuda.runtime import OPTIONS
from weylwalk_worker.backends.cuda.sources import KERNELS, source
from weylwalk_worker.gpus import raised_by_gpu

ARCHITECTURES = ["sm_75", "sm_80", "sm_86", "sm_89", "sm_90", "sm_100", "sm_120"]
CUPY_ADDS = ["-ftz=true", "--device-as-default-execution-space"]
BUILT_IN = [
    Weyl(),
    Weyl(dimension=2),
    *(Dirac(mass=0.5, dimension=d) for d in (1, 2, 3)),
    *(Coined(dimension=d, coin="grover", shift=s) for d in (1, 2, 3) for s in ("moving", "flip-flop")),
]
needs_nvrtc = pytest.mark.skipif(sys.platform != "linux", reason="NVRTC is installed on Linux alone")


def every_source():
    """For each built-in walk, and where only the number of components matters, for 8 and 16 too."""
    yield source("residues")
    for double in (True, False):
        yield from (source(file, double) for file in ("weyl_step", "weyl_modes"))
        for size in sorted({walk.components for walk in BUILT_IN} | {8, 16}):
            yield from (source(file, double, size) for file in ("reduce", "walk_modes"))
        for walk in BUILT_IN:
            yield source("stencil_step", double, walk.components, tables.terms(walk.stencil.pattern))


def resources_used(text, architecture):
    """Each kernel's bytes of stack and of spills."""
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(text, "kernel.cu", [], [])
    try:
        nvrtc.compileProgram(program, [*OPTIONS, *CUPY_ADDS, f"-arch={architecture}", "--ptxas-options=-v"])
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    pattern = (
        r"properties for (\w+)\D+(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads"
    )
    found = re.findall(pattern, nvrtc.getProgramLog(program))
    return {name: (int(stack), int(stores) + int(loads)) for name, stack, stores, loads in found}


@needs_nvrtc
@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_every_kernel_compiles_with_no_spills(architecture):
    compiled = set()
    for text in dict.fromkeys(every_source()):
        used = resources_used(text, architecture)
        for name in kernel_names(text):
            stack, spills = used[name]
            # The sine of a large angle takes a few words of stack.
            assert spills == 0 and stack <= 64, (name, text.splitlines()[:3], used[name])
            compiled.add(name)
    assert compiled == {name for path in KERNELS.glob("*.cu") for name in kernel_names(path.read_text())}


@needs_nvrtc
def test_cupy_still_adds_those_options():
    """Its own call of NVRTC needs a device."""
    from cupy.cuda import compiler

    assert all(f"options += ({option!r},)" in inspect.getsource(compiler) for option in CUPY_ADDS)


@needs_nvrtc
def test_a_spill_would_be_seen():
    looping = replacing(
        "const i64 site = THREAD;\n    if (site < wx * wy * wz)", "FOR_EACH(site, wx * wy * wz)"
    )
    text = looping(source("stencil_step", True, 4, tables.terms(Dirac(mass=0.5).stencil.pattern)))
    assert resources_used(text, "sm_80")["stencil_step"][1] > 0


@pytest.mark.skipif(sys.platform != "linux", reason="CuPy is installed on Linux alone")
def test_cupy_has_every_function_that_stands_in_for_it():
    import cupy

    assert all(hasattr(cupy, name) for name in HostRuntime.xp.names)
    assert all(hasattr(cupy.fft, name) for name in HostRuntime.fft.names)
    assert callable(cupy.fft.config.get_plan_cache)
    pool, pinned = cupy.get_default_memory_pool(), cupy.get_default_pinned_memory_pool()
    assert all(
        map(callable, (pool.used_bytes, pool.free_bytes, pool.free_all_blocks, pinned.free_all_blocks))
    )
    errors = (cupy.cuda.memory.OutOfMemoryError(1, 2), cupy.cuda.runtime.CUDARuntimeError(719))
    assert all(raised_by_gpu(error) for error in errors) and not raised_by_gpu(MemoryError())


@pytest.mark.parametrize(("walk", "kernel"), [({}, "weyl_step"), ({"kind": "coined"}, "stencil_step")])
def test_one_launch_per_step_and_nothing_between(evolve_on, walk, kernel):
    runtime = HostRuntime()
    evolve_on(CudaBackend(runtime), ww.point(), t=12, walk=walk, method="step")
    assert runtime.calls == [kernel] * 12 + ["synchronize", "to_host"]
