"""The example scripts, and workers that launch ranks, under a real Slurm of two nodes."""

import os
import tempfile
from pathlib import Path

import pytest

import weylwalk as ww
from launchers import OPEN_MPI
from processes import ROOT, job_file, until
from ranked import long_job
from slurm import Slurm
from weylwalk.client.prepare import prepare
from weylwalk_worker import evolve

RANKS_SCRIPT = ROOT / "configs/ranks.sbatch"
WORKER_SCRIPT = ROOT / "configs/worker.sbatch"
SMALL = {"t": 9, "lattice": {"period": [24, 8, 8]}, "device": "cpu", "method": "step"}
ENDLESS = SMALL | {"t": 10**9}

# An empty launcher leaves the choice to weylwalk, which takes srun in a job of several tasks.
WITH_SRUN = {"SLURM_MPI_TYPE": "pmix" if OPEN_MPI else "pmi2", "WEYLWALK_LAUNCHER": ""}
TWO_TASKS = ("--nodes=2", "--ntasks-per-node=1")


@pytest.fixture(scope="module")
def daemons():
    # munged wants a folder that all may enter, and the path of a socket must be short.
    with tempfile.TemporaryDirectory(prefix="slurm-") as folder:
        Path(folder).chmod(0o755)
        with Slurm(Path(folder)) as started:
            yield started


@pytest.fixture
def slurm(daemons, processes):
    """Its jobs end before the service that they work for."""
    yield daemons
    daemons.cancel_all()


@pytest.fixture
def client(processes):
    """The client of a service that has no workers yet."""
    return processes.serve("--workers=0")


def require_same_as_one_process(job):
    found = job.result(120).snapshot().sites()[1]
    assert found.tobytes() == evolve(ww.point(), **SMALL).snapshot().sites()[1].tobytes()


def test_eight_ranks_are_requeued_and_finish_with_the_same_bits(slurm, tmp_path):
    # Eight ranks that share a few cores are slow, so the job is as long as the machine is large.
    keys = long_job()[0]
    keys = keys | {"t": keys["t"] * min(os.cpu_count(), 16) // 16}
    out = tmp_path / "the result"
    path = job_file(tmp_path, **prepare(keys, {})[0].plain())
    job = slurm.submit(RANKS_SCRIPT, path, out, env=WITH_SRUN)
    until((out / ".weylwalk").exists, 240)
    assert " CPUs=64 " in slurm.run("scontrol", "show", "step", f"{job}.0")
    journal = out / ".weylwalk/journal"
    until(lambda: journal.exists() and "snapshots/" in journal.read_text(), 240)
    slurm.run("scancel", "--signal=USR1", f"{job}.0")
    assert slurm.wait(job) == "COMPLETED"
    assert slurm.field(job, "Restarts") == "1"
    result = ww.open_result(out)
    assert result.snapshot().sites()[1].tobytes() == evolve(keys).snapshot().sites()[1].tobytes()
    assert result.record["timings"]["resumed_from"] > 0


def test_both_scripts_requeue_at_their_time_limits_and_not_when_cancelled(slurm, processes, client, tmp_path):
    """Each has a minute before its warning is due. Slurm sends that up to half a minute early."""
    arguments = (RANKS_SCRIPT, job_file(tmp_path, **ENDLESS), tmp_path / "out")
    ranks = slurm.submit("--time=11", *TWO_TASKS, "--mem=4G", *arguments, env=WITH_SRUN)
    worker = slurm.submit("--time=6", WORKER_SCRIPT, processes.connection)
    job = client.submit(ww.point(), **ENDLESS)

    until(lambda: "resumes from t = " in slurm.output(worker), 240)
    slurm.run("scancel", worker)
    assert slurm.wait(worker) == "CANCELLED"
    assert slurm.field(worker, "Restarts") == "1"
    assert job.status().state == "queued"
    assert job.status().attempts == 2

    until(lambda: "%, t = " in slurm.output(ranks).partition("stopped on request")[2], 240)
    slurm.run("scancel", ranks)
    assert slurm.wait(ranks) == "CANCELLED"
    assert slurm.field(ranks, "Restarts") == "1"


def test_a_job_that_fails_is_not_requeued(slurm, tmp_path):
    job = slurm.submit(*TWO_TASKS, RANKS_SCRIPT, job_file(tmp_path, t=-1), tmp_path / "out", env=WITH_SRUN)
    assert slurm.wait(job) == "FAILED"
    assert slurm.field(job, "Restarts") == "0"
    assert sum(line.startswith("error: t") for line in slurm.output(job).splitlines()) == 1


def test_with_no_mpi_type_the_script_names_the_remedy(slurm, tmp_path):
    job = slurm.submit(*TWO_TASKS, RANKS_SCRIPT, job_file(tmp_path, **SMALL), tmp_path / "out")
    assert slurm.wait(job) == "FAILED"
    assert "--mpi or by SLURM_MPI_TYPE" in slurm.output(job)


def test_with_no_mpi_type_a_worker_names_the_remedy(slurm, processes, client):
    slurm.submit(*TWO_TASKS, WORKER_SCRIPT, processes.connection, env={"WEYLWALK_LAUNCHER": ""})
    with pytest.raises(ww.WeylwalkError, match="--mpi or by SLURM_MPI_TYPE"):
        client.submit(ww.point(), **SMALL, ranks=2).result(120)


def test_mpi_does_not_wait_for_ever_for_a_rank(slurm, tmp_path):
    task = tmp_path / "task.sh"
    task.write_text('[ "$SLURM_PROCID" = 1 ] && exec sleep 600\nexec weylwalk evolve "$@"\n')
    command = f"srun --kill-on-bad-exit sh {task} {job_file(tmp_path, **SMALL)} --out {tmp_path / 'out'}"
    job = slurm.submit(*TWO_TASKS, "--wrap", command, env=WITH_SRUN | {"WEYLWALK_RANK_START": "3"})
    assert slurm.wait(job) == "FAILED"
    assert "MPI did not start within 3 s" in slurm.output(job)


def test_a_worker_with_one_task_launches_ranks_by_mpiexec(slurm, processes, client):
    slurm.submit(WORKER_SCRIPT, processes.connection)
    require_same_as_one_process(client.submit(ww.point(), **SMALL, ranks=3))


def test_a_worker_with_several_tasks_launches_ranks_by_srun(slurm, processes, client):
    slurm.submit("--nodes=2", "--ntasks-per-node=2", WORKER_SCRIPT, processes.connection, env=WITH_SRUN)
    assert until(client.workers)[0]["ranks"] == 4
    require_same_as_one_process(client.submit(ww.point(), **SMALL, ranks=3))


@pytest.mark.parametrize("tasks", [1, 2])
def test_workers_that_are_tasks_of_srun_launch_ranks(slurm, processes, client, tasks):
    command = f"srun weylwalk worker --connect {processes.connection}"
    environment = WITH_SRUN if tasks > 1 else {}
    slurm.submit(f"--nodes={tasks}", f"--ntasks={tasks}", "--wrap", command, env=environment)
    until(lambda: len(client.workers()) == tasks)
    require_same_as_one_process(client.submit(ww.point(), **SMALL, ranks=2))
