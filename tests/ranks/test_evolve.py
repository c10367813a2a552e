"""`weylwalk evolve`, alone and under launchers."""

import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import psutil
import pytest

import weylwalk as ww
from launchers import OPEN_MPI, mpiexec, rank_number
from processes import ROOT, WEYLWALK, alive, cli, job_file, until
from ranked import checksums, long_job
from weylwalk.client.prepare import prepare
from weylwalk.files import large
from weylwalk.store.local import LocalStore
from weylwalk_worker import evolve
from weylwalk_worker.service.tenure import Interrupted
from weylwalk_worker.standalone.journal import Journal
from weylwalk_worker.standalone.running import carry_out

BIN = Path(sys.executable).parent


def launched(ranks, *arguments):
    done = subprocess.run(
        [*mpiexec(ranks), *WEYLWALK, "evolve", *map(str, arguments)], capture_output=True, text=True
    )
    return done.returncode, done.stdout, done.stderr


def tries_with_a_checkpoint(out):
    journal = out / ".weylwalk/journal"
    lines = journal.read_text().splitlines() if journal.exists() else []
    return {line.split('"path": "')[1][:2] for line in lines if "checkpoints/" in line}


def test_it_resumes_under_any_number_of_ranks(processes, tmp_path):
    (keys, expected), out = long_job(), tmp_path / "out"
    command = [*WEYLWALK, "evolve", job_file(tmp_path, **prepare(keys, {})[0].plain()), "--out", out]

    process = processes.start(*mpiexec(3), *command)
    until(lambda: "e1" in tries_with_a_checkpoint(out))
    ranks = [member for member in processes.family(process) if rank_number(member.environ()) is not None]
    for rank in ranks:
        rank.suspend()
    assert "is at work" in cli(*command[3:], status=2).stderr
    ranks[2].kill()
    assert process.wait(60) != 0
    until(lambda: not any(map(alive, ranks)), 20)  # Open MPI does not wait for those that it has killed.

    # The example for Slurm, with stubs that launch two ranks and note a requeue.
    (tmp_path / "srun").write_text(f'#!/bin/sh\nshift\nexec {" ".join(mpiexec(2))} "$@"\n')
    (tmp_path / "scontrol").write_text(f'#!/bin/sh\necho "$@" > {tmp_path}/asked\n')
    for name in ("srun", "scontrol"):
        (tmp_path / name).chmod(0o755)
    env = {"PATH": os.pathsep.join([str(tmp_path), str(BIN), os.environ["PATH"]]), "SLURM_JOB_ID": "77"}
    process = processes.start("bash", ROOT / "configs/ranks.sbatch", command[4], out, env=env)
    until(lambda: "e2" in tries_with_a_checkpoint(out))
    for member in processes.family(process):
        if rank_number(member.environ()) == 1:
            member.send_signal(signal.SIGUSR1)
    assert process.wait(60) == 75 and (tmp_path / "asked").read_text() == "requeue 77\n"
    assert processes.log.read_text().count("error: stopped on request") == 1

    assert "%, t = " in cli(*command[3:]).stderr
    result = ww.open_result(out)
    result.verify()
    assert (
        checksums(result) == expected and result.record["attempts"] == 3 and not (out / ".weylwalk").exists()
    )
    assert result.observe()["t"].values.tolist() == [*range(0, keys["t"], 100), keys["t"]]
    assert "already holds a result" in cli(*command[3:], status=2).stderr


def test_a_stop_that_meets_the_first_observation_still_makes_a_checkpoint(tmp_path):
    """That observation builds tables. A rank that stopped there would leave the others waiting for it."""
    keys = {"t": 10**6, "initial": ww.point(), "lattice": {"period": [8] * 3}, "observe_every": 1000}
    spec, stopping = prepare(keys, {"method": "step", "device": "cpu"})[0], threading.Event()
    journal = Journal(tmp_path / "journal", "a", stopping, lambda progress: stopping.set())
    with pytest.raises(Interrupted):
        carry_out(spec, LocalStore(tmp_path), journal)
    (checkpoint,) = (item for item in journal.items.values() if item["kind"] == "checkpoint")
    assert 0 < checkpoint["t"] < spec.t


def test_alone_it_takes_any_method(tmp_path):
    cli("evolve", job_file(tmp_path, t=10**6, lattice={"period": [8] * 3}), "--out", tmp_path / "out")
    result = ww.open_result(tmp_path / "out")
    assert result.method == "spectral" and result.snapshot().norm() == pytest.approx(1)


def test_python_launches_ranks_too():
    keys = {"t": 9, "walk": ww.Coined(2), "method": "step", "device": "cpu"}
    found, expected = (evolve(ww.point(), ranks=n, **keys).snapshot().sites()[1] for n in (2, 1))
    assert found.tobytes() == expected.tobytes() and not any(
        "mpiexec" in p.name() for p in psutil.Process().children()
    )


def test_ranks_share_the_parts_of_an_ensemble(tmp_path):
    job = ROOT / "configs/localisation.toml"
    status, printed, _ = launched(2, job, "--out", tmp_path / "out")
    items = ww.open_result(tmp_path / "out").record["items"]
    assert status == 0 and printed.count("1200 members") == 1 and len(items[0]["workers"]) == 2
    assert {item["checksum"] for item in items} == {item["checksum"] for item in evolve(job).record["items"]}


def test_an_error_is_told_once(tmp_path):
    status, _, error = launched(3, job_file(tmp_path, t=1), "--out", tmp_path / "out")
    assert status == 2 and error.count("ranks = 3 is too many") == 1
    assert OPEN_MPI or error.count("\n") == 1  # Open MPI adds words of its own.
    assert not (tmp_path / "out").exists()


def test_the_launcher_of_another_library_is_noticed(tmp_path):
    arguments = ("evolve", job_file(tmp_path, t=1), "--out", tmp_path / "out")
    assert "but MPI sees 1" in cli(*arguments, env={"OMPI_COMM_WORLD_SIZE": "4"}, status=2).stderr


@pytest.mark.skipif(OPEN_MPI, reason="Open MPI would look for the rest of Slurm")
def test_srun_with_no_mpi_type_is_told_the_remedy(tmp_path):
    arguments = ("evolve", job_file(tmp_path, t=1), "--out", tmp_path / "out")
    assert "--mpi" in cli(*arguments, env={"SLURM_STEP_NUM_TASKS": "4"}, status=2).stderr


@pytest.mark.parametrize(("order", "spacing"), [("C", 1), ("F", 2)])
def test_a_large_array_is_read_in_pieces(tmp_path, monkeypatch, order, spacing):
    array = np.random.default_rng(0).normal(size=(2, 7, 4, 5)).astype(np.float32, order=order)
    array[:, 1::2, ::2, ::2] = 0
    np.save(path := tmp_path / "state.npy", array)
    held = ww.read_state(path, origin=[1, -2, 0], spacing=spacing)
    monkeypatch.setattr(large, "LARGE_BYTES", 0)
    found = ww.read_state(path, origin=[1, -2, 0], spacing=spacing)
    assert {block.home for block in found.blocks} == {"elsewhere"} and len(found.blocks) == len(held.blocks)
    assert all(map(np.array_equal, found.crop({"x": (2, 6)}).sites(), held.crop({"x": (2, 6)}).sites()))
    array[1, 6, 3, 2] = np.nan
    np.save(path, array)
    with pytest.raises(ww.InputError, match=r"must be finite, found .* at index \(1, 6, 3, 2\)"):
        ww.read_state(path, spacing=spacing).norm()
