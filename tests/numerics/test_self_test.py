"""`weylwalk doctor --self-test`, and that it can fail."""

import json

import pytest

from no_gpu.host import HostRuntime, all_kernels, replacing
from no_gpu.stand_in import StandIn, needs_linux
from processes import cli
from weylwalk_worker.backends.cuda.backend import CudaBackend
from weylwalk_worker.selftest.running import first_failure

FAULTS = {
    "sweep": ("start - steps * REACH_X", "start - (steps - 1) * REACH_X + 1"),
    "halo": ("threadIdx.x % TILE_Z < steps * REACH_Z", "threadIdx.x % TILE_Z <= steps * REACH_Z"),
    "tables": ("+ cell, length)", "+ cell + (axis == 0), length)"),
    "random": ("hash >> 27", "hash >> 26"),
    "absorbed": ("half = BLOCK / 2", "half = BLOCK / 4"),
    "walk_modes": ("if (left == 1) break", "if (left <= 2) break"),
    "weyl_modes": ("a.conj() * v - b.conj() * u", "a.conj() * v - b * u"),
    "octant_modes": ("0.5 * (up[n] - down[n])", "0.5 * (down[n] - up[n])"),
    "unfold": ("(p & 1 ? gz[k] : 1)", "1"),
    "observe": ("= probe(psi, fields, tallies)", "= probe(psi, fields, tallies) * (i + 1)"),
    "flock_steps": (
        "far[side * state_size + n] = near[side *",
        "far[side * state_size + n] = near[(side ^ 1) *",
    ),
    "flock_glance": ("means[a] += p * on_axis(cell, a)", "means[a] += p * (on_axis(cell, a) + 1)"),
    "gather": ("source[begin + places[2 * n]]", "source[begin]"),
    "krawtchouk": ("m * (n - m + 1)", "m * (n - m)"),
    "site_sums": ("w[s ? 3 : 2]", "w[2]"),
    "rebuild": ("(int)(scale + drop)", "(int)(scale + drop + 1)"),
}


def test_the_short_form_passes_on_each_back_end(backend):
    assert first_failure(backend) == ""


def test_the_short_form_runs_every_kernel():
    runtime = HostRuntime()
    assert first_failure(CudaBackend(runtime)) == ""
    assert all_kernels() <= set(runtime.calls)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_broken_kernel_is_caught(fault):
    assert "differs from the reference" in first_failure(CudaBackend(HostRuntime(replacing(*FAULTS[fault]))))


@needs_linux
def test_the_command_reports_each_device_and_fails_with_one(tmp_path):
    """The fault shows only where a row is longer than some tiles, so the short form would pass."""
    loop, once = "&& cell.k < new_z;", "&& cell.k < new_z && cell.k < 5000;"
    gpu = StandIn(tmp_path, memory=4 * 10**6, allocatable=10**9, devices=[None, (loop, once)])
    done = cli("doctor", "--self-test", "--json", env=gpu.env | {"WEYLWALK_MEMORY": "1e7"}, status=1)
    assert done.stderr == "error: the self-test failed on GPU 1: Stand-in\n"
    report = json.loads(done.stdout)
    cpu, sound, broken = report["self_test"]["devices"]
    assert report["driver"].startswith("CUDA 13.0") and "numba" in report["software"]
    for device in (cpu, sound):
        assert device["passed"] and [speed["ratio"] > 0 for speed in device["speeds"]] == [True, True]
    assert all(set(outcome["errors"]) == {"reference", "CPU"} for outcome in sound["checks"])
    failed = [(outcome["check"], outcome["precision"]) for outcome in broken["checks"] if outcome["problem"]]
    assert failed == [("Weyl step on a large torus", precision) for precision in ("double", "single")]
