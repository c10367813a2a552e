"""Every kernel compiles for real GPUs, and stepping leaves the device alone."""

import sys

import pytest

import weylwalk as ww
from cuda_host import HostRuntime, kernel_names
from weylwalk.model.walks import Dirac
from weylwalk_worker.backends import tables
from weylwalk_worker.backends.cuda.backend import CudaBackend
from weylwalk_worker.backends.cuda.sources import KERNELS, source


@pytest.mark.skipif(sys.platform != "linux", reason="NVRTC is installed on Linux alone")
@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90"])
@pytest.mark.parametrize("file", sorted(path.stem for path in KERNELS.glob("*.cu")))
def test_nvrtc_compiles(file, architecture):
    from cupy.cuda import nvrtc

    for double in (True, False):
        text = source(file, double, 4, tables.terms(Dirac(mass=0.5).stencil.pattern))
        program = nvrtc.createProgram(text, f"{file}.cu", [], [])
        try:
            nvrtc.compileProgram(program, [f"-arch={architecture}", "--std=c++17"])
        except nvrtc.NVRTCError:
            pytest.fail(nvrtc.getProgramLog(program))
        binary = nvrtc.getCUBIN(program)
        assert all(f".text.{name}".encode() in binary for name in kernel_names(text))


@pytest.mark.skipif(sys.platform != "linux", reason="CuPy is installed on Linux alone")
def test_cupy_has_every_function_that_the_host_runtime_offers():
    import cupy

    assert all(hasattr(cupy, name) for name in HostRuntime.xp.names)
    assert all(hasattr(cupy.fft, name) for name in HostRuntime.fft.names)


@pytest.mark.parametrize(("walk", "kernel"), [({}, "weyl_step"), ({"kind": "coined"}, "stencil_step")])
def test_one_launch_per_step_and_nothing_between(evolve_on, walk, kernel):
    runtime = HostRuntime()
    evolve_on(CudaBackend(runtime), ww.point(), t=12, walk=walk, method="step")
    assert runtime.calls == [kernel] * 12 + ["synchronize", "to_host"]
