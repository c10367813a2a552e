"""`weylwalk doctor --self-test`, and that it can fail."""

import json

import pytest

from no_gpu.host import HostRuntime, kernel_names, replacing
from no_gpu.stand_in import StandIn, needs_linux
from processes import cli
from weylwalk_worker.backends.cuda.backend import CudaBackend
from weylwalk_worker.backends.cuda.sources import KERNELS
from weylwalk_worker.selftest.running import first_failure

FAULTS = {
    "weyl_step": ("k ? k - 1 : nz - 1", "k > 1 ? k - 1 : nz - 1"),
    "stencil_step": ("(REAL)-sin(g * square)", "(REAL)sin(g * square)"),
    "absorbed": ("half = THREADS / 2", "half = THREADS / 4"),
    "walk_modes": ("if (left == 1) break", "if (left <= 2) break"),
    "weyl_modes": ("a.conj() * v - b.conj() * u", "a.conj() * v - b * u"),
    "octant_modes": ("0.5 * (up[n] - down[n])", "0.5 * (down[n] - up[n])"),
    "unfold": ("(p & 1 ? gz[k] : 1)", "1"),
    "densities": ("square += right.square()", "square = right.square()"),
    "spin": ("left[r] * right.conj()", "(left[r] * right.conj()).conj()"),
    "krawtchouk": ("m * (n - m + 1)", "m * (n - m)"),
    "site_sums": ("w[s ? 3 : 2]", "w[2]"),
    "rebuild": ("(int)(scale + drop)", "(int)(scale + drop + 1)"),
}


def test_the_short_form_passes_on_each_back_end(backend):
    assert first_failure(backend) == ""


def test_the_short_form_runs_every_kernel():
    runtime = HostRuntime()
    assert first_failure(CudaBackend(runtime)) == ""
    assert {name for path in KERNELS.glob("*.cu") for name in kernel_names(path.read_text())} <= set(
        runtime.calls
    )


@pytest.mark.parametrize("fault", FAULTS)
def test_a_broken_kernel_is_caught(fault):
    assert "differs from the reference" in first_failure(CudaBackend(HostRuntime(replacing(*FAULTS[fault]))))


@needs_linux
def test_the_command_reports_each_device_and_fails_with_one(tmp_path):
    """The fault shows only where a thread has to take a second site, so the short form would pass."""
    loop = "REAL sign) {\n    FOR_EACH(site, nx * ny * nz) {"
    once = "REAL sign) {\n    if (const i64 site = THREAD; site < nx * ny * nz) {"
    gpu = StandIn(tmp_path, memory=3 * 10**7, allocatable=10**9, devices=[None, (loop, once)])
    done = cli("doctor", "--self-test", "--json", env=gpu.env, status=1)
    assert done.stderr == "error: the self-test failed on GPU 1: Stand-in\n"
    report = json.loads(done.stdout)
    cpu, sound, broken = report["self_test"]["devices"]
    assert report["driver"].startswith("CUDA 13.0") and "numba" in report["software"]
    for device in (cpu, sound):
        assert device["passed"] and [speed["ratio"] > 0 for speed in device["speeds"]] == [True, True]
    assert all(set(outcome["errors"]) == {"reference", "CPU"} for outcome in sound["checks"])
    failed = [(outcome["check"], outcome["precision"]) for outcome in broken["checks"] if outcome["problem"]]
    assert failed == [("Weyl step on a large torus", precision) for precision in ("double", "single")]
