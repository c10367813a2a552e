import re
import subprocess
import sys
from dataclasses import replace

import pytest

import weylwalk as ww
from weylwalk.client.prepare import prepare
from weylwalk.model.layout import Layout, require_disk
from weylwalk_worker.backends import host as machine
from weylwalk_worker.devices.resources import Resources
from weylwalk_worker.methods.planner import make_plan
from weylwalk_worker.service.placement import Elsewhere, place

LAPTOP, WITH_GPU = Resources(2, 8 * 10**9, no_gpu="no driver"), Resources(2, 10**11, "A100", 4 * 10**9)
TORUS = {"initial": ww.gaussian(20), "lattice": {"period": [512] * 3}}


def spec(job=None, **keys):
    return prepare(job or ww.point(), keys)[0]


def test_short_runs_step_and_long_ones_jump():
    assert [make_plan(spec(TORUS, t=t), LAPTOP).method for t in (4, 10_000)] == ["step", "spectral"]
    assert make_plan(spec(TORUS, t=10_000, nonlinearity=1), LAPTOP).method == "step"


def test_memory_overrules_time():
    job = spec(TORUS, initial=ww.gaussian(20, k0=[1, 0, 0], band="+"), t=10_000, snapshots=[5000])
    plan = make_plan(job, Resources(2, make_plan(job, LAPTOP).memory - 1))
    assert plan.method == "step" and "spectral does not fit" in plan.reason


def test_a_window_needs_no_cube():
    assert make_plan(spec(ww.gaussian(5), t=1000, region={"z": [0, 0]}), LAPTOP).memory < 2e9


def test_what_cannot_fit_is_refused_with_advice():
    with pytest.raises(ww.InputError, match=r"t = 100000 needs about [\d.]+ PB of memory.*torus.*region"):
        make_plan(spec(t=100_000), LAPTOP)
    with pytest.raises(
        ww.InputError, match=r"try a smaller lattice.period, or ranks = \d+, with that much for each$"
    ):
        make_plan(spec(t=9, lattice={"period": [10**4] * 3}, precision="single"), LAPTOP)
    with pytest.raises(ww.InputError, match=r"needs 68.7 MB of disk, and 1 MB is free"):
        require_disk(make_plan(spec(t=128), LAPTOP).disk, 10**6, spec(t=128))


def test_devices():
    assert make_plan(spec(t=100), WITH_GPU).device == "gpu"
    assert "does not fit A100" in make_plan(spec(t=600, method="step"), WITH_GPU).reason
    assert "no driver" in make_plan(spec(t=10), LAPTOP).reason
    with pytest.raises(ww.InputError, match="no usable GPU: no driver"):
        make_plan(spec(t=10, device="gpu"), LAPTOP)
    with pytest.raises(ww.InputError, match="4 GB is available"):
        make_plan(spec(t=600, method="step", device="gpu"), WITH_GPU)


@pytest.mark.parametrize("keys", [{}, {"region": {"z": [0, 2]}}, {"walk": {"kind": "coined"}}])
def test_the_size_of_many_snapshots(keys):
    job = spec(t=1000, snapshot_every=1, **keys)
    exact = sum(Layout(job).state_bytes(t, stored=True) for t in job.snapshot_times)
    assert Layout(job).stored_bytes() == pytest.approx(exact, rel=0.01)


def test_observations_take_time():
    coined = {"t": 3000, "walk": {"kind": "coined"}}
    plain, watched = (make_plan(spec(observe_every=n, **coined), LAPTOP).seconds for n in (None, 1))
    assert plain < 0.02 and plain + 3000 * 10e-6 < watched < 1


def test_launches_keep_a_small_long_job_off_the_gpu():
    ring = {"t": 10**6, "walk": {"kind": "coined"}, "lattice": {"period": [1024]}, "method": "step"}
    plan = make_plan(spec(**ring), WITH_GPU)
    assert plan.device == "cpu" and "A100 would take 4." in plan.reason
    # One launch for eight steps.
    assert make_plan(spec(device="gpu", **ring), WITH_GPU).seconds > 10**6 / 8 * 37e-6


def test_the_host_holds_what_a_gpu_resumes_from_and_the_gpu_its_field():
    keys, small_host = {"t": 300, "method": "step", "device": "gpu"}, replace(WITH_GPU, memory=10**9)
    plain = make_plan(spec(**keys), WITH_GPU)
    assert plain.host_memory > 32 * 301**3
    noisy = make_plan(spec(potential={"kind": "disorder", "strength": 1}, **keys), WITH_GPU)
    assert noisy.host_memory == plain.host_memory and noisy.memory >= plain.memory + 32 * 301**3
    with pytest.raises(ww.InputError, match=r"1.07 GB of host memory beside the GPU's, and 1 GB"):
        make_plan(spec(**keys), small_host)


def test_auto_prefers_an_idle_gpu_worker_and_gpu_jobs_wait_for_one():
    idle = vars(WITH_GPU) | {"name": "g", "job": ""}
    assert place(spec(t=10), LAPTOP, [idle], alone=False).worker == "g"
    assert place(spec(t=10), LAPTOP, [idle | {"job": "busy"}], alone=False).device == "cpu"
    assert place(spec(t=10, device="cpu"), LAPTOP, [idle], alone=False).device == "cpu"
    assert isinstance(place(spec(t=10, device="gpu"), LAPTOP, [], alone=False), Elsewhere)


@pytest.mark.parametrize("version", [1, 2])
def test_cgroup_limits_of_an_ancestor_apply(tmp_path, monkeypatch, version):
    files = {
        2: {
            "own": "0::/job/step",
            "job/memory.max": "3000000",
            "job/memory.current": "2000000",
            "job/cpu.max": "50000 100000",
        }
        | {
            "job/memory.stat": "inactive_file 500000",
            "job/step/memory.max": "max",
            "job/step/cpu.max": "max 100000",
        },
        1: {"own": "3:memory:/job\n2:cpu,cpuacct:/job", "memory/job/memory.limit_in_bytes": "3000000"}
        | {
            "memory/job/memory.usage_in_bytes": "2000000",
            "memory/job/memory.stat": "total_inactive_file 500000",
        }
        | {"cpu,cpuacct/job/cpu.cfs_quota_us": "100000", "cpu,cpuacct/job/cpu.cfs_period_us": "100000"},
    }
    for name, text in files[version].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "own")
    assert (machine.available_memory(), machine.allowed_threads()) == (1_500_000, 1)
    assert machine.total_memory() == 3_000_000 and machine.memory_pool()


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is enforced on Linux alone")
def test_a_limit_on_the_address_space():
    """Then the limit is lowered behind the planner's back."""
    code = """
import resource, psutil, weylwalk as ww
from weylwalk_worker import evolve
from weylwalk_worker.devices import resources
evolve(ww.point(), t=2, method="step", device="cpu")
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9, -1))
for _ in range(2):
    try:
        evolve(ww.point(), t=500, method="step", device="cpu")
    except ww.WeylwalkError as error:
        print(error)
    resources.available_memory = lambda: 10**12
"""
    refused, failed = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert re.search(r"and \d+ MB is available", refused) and "ran out of memory" in failed


def test_tables_too_large_to_index_are_refused_like_any_others():
    keys = {"lattice": {"period": [10**14] * 3}, "potential": {"kind": "formula", "phi": "x*y"}}
    with pytest.raises(ww.InputError, match="EB of memory"):
        make_plan(spec(t=3, **keys), LAPTOP)
