"""`run` and `Client.local`: their own service, and nothing left behind."""

import os
import signal

import numpy as np
import psutil
import pytest

import weylwalk as ww
from processes import WEYLWALK, alive, cli, job_file, until
from tiers import exhaustive
from weylwalk_worker.devices.gpus import find_gpus


def test_a_local_result_outlives_its_client():
    before = set(psutil.Process().children(recursive=True))
    with ww.Client.local() as client:
        state = client.submit(ww.point(spinor=[1, 1j]), t=8, snapshots=[4]).result().snapshot(4)
        family = set(psutil.Process().children(recursive=True)) - before
    assert len(family) >= 4 and not any(map(alive, family))
    assert state.to_xarray()["x"].values.tolist() == [-4, -2, 0, 2, 4] and state.norm() == pytest.approx(1)


@pytest.mark.parametrize("number", [signal.SIGKILL, *exhaustive(signal.SIGINT)])
def test_an_interrupted_run_resumes(processes, long_job, tmp_path, number):
    path = job_file(tmp_path, **long_job[0] | {"checkpoint_seconds": 1000})
    out = tmp_path / "out"
    run = processes.start(*WEYLWALK, "run", path, "--out", out, env={"WEYLWALK_THREADS": "1"})
    until(lambda: list(out.glob(".weylwalk/store/jobs/*/e1/snapshots/t*")))
    family = processes.family(run)
    os.killpg(run.pid, number)
    assert run.wait(60) == (130 if number == signal.SIGINT else -9)
    until(lambda: not any(map(alive, family)), timeout=0 if number == signal.SIGINT else 60)
    assert "Traceback" not in processes.log.read_text()
    cli("run", path, "--out", out)
    result = ww.open_result(out)
    assert result.record["timings"]["resumed_from"] > 100 and not (out / ".weylwalk").exists()
    assert np.array_equal(result.snapshot().sites()[1], long_job[1].snapshot().sites()[1])
    assert "already holds a result" in cli("run", path, "--out", out, status=2).stderr


@pytest.mark.parametrize(
    ("keys", "words"), [({"t": 100_000}, "of memory"), ({"t": 2, "device": "gpu"}, "no usable GPU")]
)
def test_what_the_worker_refuses_is_one_line(tmp_path, keys, words):
    if "device" in keys and find_gpus().names:
        pytest.skip("this machine has a GPU")
    lines = (
        cli("run", job_file(tmp_path, **keys), "--out", tmp_path / "out", status=2)
        .stderr.strip()
        .splitlines()
    )
    assert len(lines) == 1 and words in lines[0] and not (tmp_path / "out").exists()
