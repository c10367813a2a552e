"""The CUDA kernels under a race detector, and faults that it must catch."""

import sys

import pytest

import weylwalk as ww
from no_gpu.host import HostRuntime, kernel_names, replacing
from no_gpu.races import KernelFault, RaceRuntime
from weylwalk_worker.backends.cuda.backend import CudaBackend
from weylwalk_worker.backends.cuda.sources import KERNELS
from weylwalk_worker.selftest.checks import checks
from weylwalk_worker.selftest.running import judge

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the sanitizers are used on Linux alone")
STEP = "Dirac step in 1+1, with every term"


def check(name, precision="double"):
    return next(c for c in checks(short=True) if (c.name, c.precision) == (name, precision))


@pytest.mark.parametrize("precision", ["double", "single"])
def test_every_kernel_is_free_of_races_and_overruns(precision):
    with RaceRuntime() as runtime:
        for case in checks(short=True):
            if case.precision == precision:
                outcome, _ = judge(case, CudaBackend(runtime, max_blocks=3), {"reference": case.expected()})
                assert not outcome.problem, case.name
    files = [path for path in KERNELS.glob("*.cu") if precision == "double" or path.stem != "residues"]
    assert {name for path in files for name in kernel_names(path.read_text())} <= set(runtime.calls)


def test_the_kernels_for_many_components(evolve_on):
    keys = {"walk": {"kind": "coined", "dimension": 3, "coin": "grover"}, "method": "spectral"}
    with RaceRuntime() as runtime:
        result = evolve_on(CudaBackend(runtime, max_blocks=3), ww.point(), t=5, observe_every=5, **keys)
    assert result.observe()["norm"].values == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize(
    ("case", "old", "new", "report"),
    [
        (STEP, "__syncthreads();", "", "data race"),
        (STEP, "losses[threadIdx.x] = loss", "losses[threadIdx.x + 1] = loss", "out of bounds"),
        (STEP, "lost[slot * gridDim.x + blockIdx.x]", "lost[0]", "order of its blocks"),
        (STEP, "squares[site] =", "squares[site + 1] =", "SEGV"),
    ],
    ids=["no barrier", "past shared memory", "between blocks", "past an array"],
)
def test_a_fault_is_caught(case, old, new, report):
    with RaceRuntime(replacing(old, new)) as runtime, pytest.raises(KernelFault, match=report):
        check(case).run(CudaBackend(runtime))


def test_a_barrier_that_some_threads_miss_is_caught():
    runtime = HostRuntime(replacing("__syncthreads();", "if (threadIdx.x) __syncthreads();"))
    with pytest.raises(AssertionError, match="the same barrier"):
        check(STEP).run(CudaBackend(runtime))
