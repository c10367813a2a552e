"""Real workers on the stand-in for a GPU: a slow start, exhausted memory, and a device that dies."""

import os
import subprocess
import sys

import numpy as np
import pytest

import weylwalk as ww
from no_gpu.stand_in import StandIn, needs_linux, stub_driver
from processes import ROOT, cli, job_file, until
from weylwalk.client.prepare import prepare
from weylwalk.queue.status import ledger_fields
from weylwalk_worker import amplitude, evolve

pytestmark = needs_linux
CUBE = {"t": 2, "method": "step", "lattice": {"period": [160] * 3}}
"""Two buffers of 16 MB."""
ENDLESS = {"t": 10**9, "method": "step", "lattice": {"period": [128] * 3}, "checkpoint_seconds": 0.2}


def assert_close(result, expected):
    assert np.abs(result.snapshot().sites()[1] - expected.snapshot().sites()[1]).max() < 1e-14


def share_an_ensemble(client):
    """Between the GPU and the CPU. The parts are set to be tiny, since the stand-in is slow."""
    keys = {"t": 300, "walk": ww.Coined(), "potential": {"kind": "formula", "phi": "random(x, t)"}}
    spec, _ = prepare(ww.point(), keys | {"ensemble": {"realisations": 20_000}})
    client._ledger.submit({"e" * 16: ledger_fields("ensemble", spec.plain(), tile=[1])})
    job = client.job("e" * 16)

    def members():
        return {item["device"]: item["index"] for item in job.result(partial=True).record["items"]}

    until(lambda: len(members()) == 2)
    job.cancel()
    job.wait(60)
    for member in members().values():
        found = job.result(partial=True).observe()["covariance"][member].item()
        assert found == pytest.approx(
            evolve(ww.point(), realisation=member, **keys).observe()["covariance"].item(), abs=1e-9
        )


def test_a_job_waits_for_the_gpu_that_is_starting(tmp_path, monkeypatch):
    gpu = StandIn(tmp_path, allocatable=2 * 10**7)
    gpu.slow.touch()
    with monkeypatch.context() as patch:
        for name, value in gpu.env.items():
            patch.setenv(name, value)
        client = ww.Client.local(tmp_path / "home", workers=2)
    with client:
        job = client.submit(ww.point(), t=6, device="gpu")
        until(lambda: "starting" in client._ledger.job(job.id)["reason"])
        assert job.status().reason.startswith("waiting for a GPU worker that is starting")
        gpu.slow.unlink()
        assert job.result(120).device == "gpu"
        assert_close(job.result(), evolve(ww.point(), t=6))
        search = {"t": 5, "walk": ww.Graph(family="hypercube", size=5, marked=3), "initial": ww.uniform()}
        found = client.submit(search, device="gpu").result(120)
        assert (
            found.device == "gpu"
            and np.abs(found.distribution() - evolve(search).distribution()).max() < 1e-15
        )
        layered = ROOT / "configs/edge_state.toml"
        on_gpu = client.submit(layered, t=9, device="gpu").result(60)
        assert_close(on_gpu, expected := evolve(layered, t=9))
        assert np.abs(on_gpu.observe()["near"] - expected.observe()["near"]).max() < 1e-14
        assert client.amplitude(9, (1, 3, -5), device="gpu") == amplitude(9, (1, 3, -5))
        assert_close(client.submit(ww.point(), t=6, device="gpu", ranks=2).result(120), job.result())
        share_an_ensemble(client)
        until(lambda: not gpu.holds_memory)

        status = client.submit(ww.point(), device="gpu", **CUBE).wait(60)
        assert status.state == "failed" and "the GPU failed: OutOfMemoryError" in status.reason
        until(lambda: not any(worker["job"] for worker in client.workers()))
        result = client.submit(ww.point(), **CUBE).result(60)
        assert (result.device, result.record["attempts"]) == ("cpu", 2)
        assert "the GPU failed: OutOfMemoryError" in result.record["reason"]
        assert_close(result, evolve(ww.point(), **CUBE))
        until(lambda: not gpu.holds_memory)
    assert "1 of the 2 workers will compute on the CPU" in (tmp_path / "home/service.log").read_text()


def test_a_gpu_that_dies(processes, tmp_path):
    gpu, client = StandIn(tmp_path), processes.serve("--workers=0")
    worker = processes.worker(env=gpu.env)
    first = processes.entry(worker)
    assert first["gpu"] == "Stand-in"

    gpu.fault.touch()
    until(lambda: processes.entry(worker)["pid"] != first["pid"])
    assert processes.entry(worker)["gpu"] and "starts afresh, since its GPU died" in processes.log.read_text()

    job = client.submit(ww.point(), **ENDLESS)
    until(lambda: any(item["kind"] == "checkpoint" for item in client._ledger.with_items(job.id)[1]))
    assert job.status().device == "gpu"
    gpu.dead.touch()
    until(lambda: job.status().device == "cpu")
    until(lambda: f"{job.id} resumes from t = " in processes.log.read_text())
    assert job.status().attempts == 2 and not processes.entry(worker)["gpu"]
    assert "offers no GPU, and computes on the CPU: Stand-in does not work" in processes.log.read_text()
    assert "waiting for a GPU worker" in client.submit(ww.point(), t=1, device="gpu").status().reason
    assert "Traceback" not in processes.log.read_text()


def test_a_gpu_with_a_broken_kernel_is_never_offered(processes, tmp_path):
    gpu = StandIn(tmp_path, devices=[("__dmul_rn(a, b)", "__dmul_rn(a, b) * 1.0000001")])
    processes.serve("--workers=0")
    entry = processes.entry(processes.worker("--device=gpu", env=gpu.env))
    assert not entry["gpu"] and "failed the self-test: Weyl step, in double precision" in entry["no_gpu"]
    assert entry["no_gpu"] in processes.log.read_text()


def test_a_driver_that_cupy_cannot_use(processes, tmp_path):
    """This is the real CuPy."""
    env = stub_driver(tmp_path / "driver", 12040)
    processes.serve("--workers=0")
    assert not processes.entry(processes.worker(env=env))["gpu"]
    assert "WARNING" in (log := processes.log.read_text()) and "computing on the CPU: CuPy cannot use" in log
    assert "driver    CUDA 12.4, which takes the `cuda12` extra" in cli("doctor", env=env).stdout
    assert "no usable GPU: CuPy cannot" in processes.cli("worker", "--device=gpu", env=env, status=2).stderr


@pytest.mark.parametrize("library", ["cufft", "cublas"])
def test_a_gpu_that_lacks_a_library_does_not_count(tmp_path, library):
    text = cli("plan", job_file(tmp_path, t=9), env=StandIn(tmp_path, lacking=[library]).env).stdout
    assert f"cpu (no GPU: Stand-in does not work: ImportError: lib{library}.so" in text


def test_a_plan_is_compared_with_the_memory_of_its_gpu(tmp_path):
    assert "of 4 GB\n" in cli("plan", job_file(tmp_path, t=100), env=StandIn(tmp_path).env).stdout


def test_in_a_notebook_the_cpu_takes_over(tmp_path):
    gpu = StandIn(tmp_path, allocatable=2 * 10**7)
    code = f"""
import weylwalk as ww, weylwalk_worker as worker
print(worker.evolve(ww.point(), t=3).device, worker.evolve(ww.point(), **{CUBE}).device)
try:
    worker.evolve(ww.point(), device="gpu", **{CUBE})
except ww.WeylwalkError as error:
    print(error)
"""
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | gpu.env, capture_output=True, text=True
    )
    assert done.stdout.startswith("gpu cpu\nthe GPU failed: OutOfMemoryError"), done.stderr
    assert "the job runs on the CPU" in done.stderr and not gpu.holds_memory
