"""The CUDA kernels under a race detector, and faults that it must catch."""

import sys

import pytest

import weylwalk as ww
from no_gpu.host import HostRuntime, all_kernels, kernel_names, replacing
from no_gpu.races import KernelFault, RaceRuntime
from tiers import exhaustive
from weylwalk_worker.backends.cpu.backend import CpuBackend
from weylwalk_worker.backends.cuda.backend import CudaBackend
from weylwalk_worker.backends.cuda.sources import KERNELS
from weylwalk_worker.selftest.checks import checks
from weylwalk_worker.selftest.running import judge

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the sanitizers are used on Linux alone")
STEP = "Dirac step in 1+1, with every term"


def check(name, precision="double"):
    return next(c for c in checks(short=True) if (c.name, c.precision) == (name, precision))


@pytest.mark.parametrize("precision", ["double", *exhaustive("single")])
def test_every_kernel_is_free_of_races_and_overruns(precision):
    with RaceRuntime() as runtime:
        for case in checks(short=True):
            if case.precision == precision:
                outcome, _ = judge(case, CudaBackend(runtime, max_blocks=3), {"reference": case.expected()})
                assert not outcome.problem, case.name
    exact = kernel_names((KERNELS / "residues.cu").read_text())
    assert all_kernels() - set(exact if precision == "single" else ()) <= set(runtime.calls)


def test_slabs_and_long_hops(evolve_on, monkeypatch):
    """Each slab overwrites planes that the one before it has read."""
    monkeypatch.setattr("weylwalk_worker.backends.cuda.stepping.tiling.WHOLE_BYTES", 0)
    for walk in (ww.Weyl(), ww.Layers([ww.Coin("hadamard"), ww.Shift([[1, 9, 1], [-1, -9, -9]])])):
        keys = {"t": 4, "walk": walk, "lattice": {"period": [26, 4, 30]}, "method": "step"}
        start = ww.formula(["random(x, y, z)", "i*x"], x=[-12, 12], y=[0, 0], z=[0, 0])
        with RaceRuntime() as runtime:
            found = evolve_on(CudaBackend(runtime), start, **keys).snapshot()
        assert abs(ww.overlap(found, evolve_on(CpuBackend(), start, **keys)) - 1) < 1e-14


def test_members_too_large_for_shared_memory():
    case = next(c for c in checks(short=False) if c.name == "an ensemble past shared memory")
    with RaceRuntime() as runtime:
        assert not judge(case, CudaBackend(runtime), {"reference": case.expected()})[0].problem


@pytest.mark.exhaustive
def test_the_kernels_for_many_components(evolve_on):
    keys = {"walk": {"kind": "coined", "dimension": 3, "coin": "grover"}, "method": "spectral"}
    with RaceRuntime() as runtime:
        result = evolve_on(CudaBackend(runtime, max_blocks=3), ww.point(), t=5, observe_every=5, **keys)
    assert result.observe()["norm"].values == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize(
    ("case", "old", "new", "report"),
    [
        (STEP, "__syncthreads(), turn ^= 1", "turn ^= 1", "data race"),
        (STEP, "values[threadIdx.x] = value;", "values[threadIdx.x + 1] = value;", "out of bounds"),
        (STEP, "* gridDim.x + blockIdx.x] = value", "* gridDim.x] = value", "order of its blocks"),
        (STEP, "around(to_plane + i, planes)", "around(from_plane + i, planes)", "order of its blocks"),
        (STEP, "* cells + cell.k] =", "* cells + cell.k + 1] =", "SEGV"),
        (
            "an ensemble in 1+1",
            "__syncthreads();\n        const i64 *extent",
            "const i64 *extent",
            "data race",
        ),
    ],
    ids=[
        "no barrier",
        "past shared memory",
        "between blocks",
        "in place",
        "past an array",
        "between the steps of a member",
    ],
)
def test_a_fault_is_caught(case, old, new, report):
    with RaceRuntime(replacing(old, new)) as runtime, pytest.raises(KernelFault, match=report):
        check(case).run(CudaBackend(runtime))


def test_a_barrier_that_some_threads_miss_is_caught():
    runtime = HostRuntime(replacing("__syncthreads();", "if (threadIdx.x) __syncthreads();"))
    with pytest.raises(AssertionError, match="the same barrier"):
        check(STEP).run(CudaBackend(runtime))
