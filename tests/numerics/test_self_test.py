"""`weylwalk doctor --self-test`, and that it can fail."""

import json
import os
import subprocess
import sys
from itertools import islice

import pytest

from no_gpu.host import HostRuntime, all_kernels, replacing
from no_gpu.stand_in import StandIn, needs_linux
from tiers import exhaustive
from weylwalk_worker.backends.cuda.backend import CudaBackend
from weylwalk_worker.commands.doctor import examine
from weylwalk_worker.devices.gpus import visible_gpus
from weylwalk_worker.selftest.bandwidth import measure
from weylwalk_worker.selftest.checks import checks
from weylwalk_worker.selftest.running import first_failure

DOCTOR_WITH_SOME_CHECKS = """
import sys
from weylwalk_worker.commands.main import main
from weylwalk_worker.selftest import checks, report

selection = sys.argv[1]
report.checks = lambda short: [check for check in checks.checks(short=short) if selection in check.name]
sys.argv[1:] = ["doctor", "--self-test", "--json"]
main()
"""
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


def test_the_step_is_measured_against_a_copy(backend):
    speed = measure(backend, "double", 4 * 10**6)
    assert speed.edge == 24 and speed.ratio == pytest.approx(
        2 * 32 * speed.site_updates_per_second / speed.copied_bytes_per_second
    )


@pytest.mark.parametrize("fault", FAULTS)
def test_a_broken_kernel_is_caught(fault):
    assert "differs from the reference" in first_failure(CudaBackend(HostRuntime(replacing(*FAULTS[fault]))))


def test_with_no_gpu_the_report_says_so(monkeypatch, capsys):
    if visible_gpus().names:
        pytest.skip("this machine has a GPU")
    monkeypatch.setattr("weylwalk_worker.selftest.report.checks", lambda short: islice(checks(short=True), 3))
    monkeypatch.setenv("WEYLWALK_MEMORY", "1e7")
    examine(None, self_test=True, as_json=False)
    printed = capsys.readouterr().out
    assert printed.count("double  ok") == 3 and printed.count("times the rate of a copy") == 2
    assert "the self-test passed; only the CPU was tested" in printed


@needs_linux
@pytest.mark.parametrize(("sound", "selection"), [(0, "large torus"), *exhaustive((1, ""))])
def test_the_command_reports_each_device_and_fails_with_one(tmp_path, sound, selection):
    """The fault shows only where a row is longer than some tiles, so the short form would pass."""
    loop, once = "&& cell.k < new_z;", "&& cell.k < new_z && cell.k < 5000;"
    gpu = StandIn(tmp_path, memory=4 * 10**6, allocatable=10**9, devices=[*[None] * sound, (loop, once)])
    environment = os.environ | gpu.env | {"WEYLWALK_MEMORY": "1e7"}
    command = [sys.executable, "-c", DOCTOR_WITH_SOME_CHECKS, selection]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr == f"error: the self-test failed on GPU {sound}: Stand-in\n"
    report = json.loads(done.stdout)
    *others, broken = report["self_test"]["devices"]
    assert len(others) == 1 + sound
    assert report["driver"].startswith("CUDA 13.0") and "numba" in report["software"]
    for device in others:
        assert device["passed"] and [speed["ratio"] > 0 for speed in device["speeds"]] == [True, True]
    for device in (*others[1:], broken):
        assert all(set(outcome["errors"]) == {"reference", "CPU"} for outcome in device["checks"])
    failed = [(outcome["check"], outcome["precision"]) for outcome in broken["checks"] if outcome["problem"]]
    assert failed == [("Weyl step on a large torus", precision) for precision in ("double", "single")]
