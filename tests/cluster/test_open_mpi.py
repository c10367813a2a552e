"""What Open MPI's launcher does differently from MPICH's: slots, binding and signals."""

import os
import signal
import subprocess

import pytest

import weylwalk as ww
from launchers import mpiexec, rank_number
from processes import WEYLWALK, alive, cli, job_file, until
from ranked import checksums, long_job
from weylwalk.client.prepare import prepare

CORES = os.sched_getaffinity(0)
SMALL = {"t": 9, "lattice": {"period": [16 * (len(CORES) + 1), 8, 8]}, "device": "cpu", "method": "step"}
ENDLESS = SMALL | {"t": 10**9, "checkpoint_seconds": 3600}


def stepping_ranks(processes, launcher):
    """The ranks below a process, once they have reported a step."""
    until(lambda: "%, t = " in processes.log.read_text() or launcher.poll() is not None)
    return [member for member in processes.family(launcher) if rank_number(member.environ()) is not None]


def test_more_ranks_than_cores(tmp_path):
    cli("evolve", job_file(tmp_path, **SMALL, ranks=len(CORES) + 1), "--out", tmp_path / "out")
    assert ww.open_result(tmp_path / "out").snapshot().norm() == pytest.approx(1)


def test_the_launchers_own_words_reach_the_user(tmp_path):
    job = job_file(tmp_path, **SMALL, ranks=len(CORES) + 1)
    strict = {"OMPI_MCA_rmaps_base_oversubscribe": "0", "PRTE_MCA_rmaps_default_mapping_policy": "slot"}
    assert "not enough slots" in cli("evolve", job, "--out", tmp_path / "out", env=strict, status=1).stderr


def test_ranks_that_weylwalk_launches_are_unbound_and_stop_on_sigterm(processes, tmp_path):
    out = tmp_path / "out"
    process = processes.start(*WEYLWALK, "evolve", job_file(tmp_path, **ENDLESS, ranks=2), "--out", out)
    ranks = stepping_ranks(processes, process)
    assert [set(rank.cpu_affinity()) for rank in ranks] == [CORES, CORES]
    os.killpg(process.pid, signal.SIGTERM)
    assert process.wait(60) == 75
    assert list(out.glob(".weylwalk/store/jobs/*/*/checkpoints/*"))


@pytest.mark.skipif(len(CORES) < 2, reason="binding takes nothing away from one core")
@pytest.mark.parametrize("binding", ["hwthread", "none"])
def test_a_binding_that_wastes_cores_gets_a_warning(tmp_path, binding):
    launcher = [os.environ["WEYLWALK_LAUNCHER"], "--bind-to", binding, "-n", "1"]
    command = [*launcher, *WEYLWALK, "evolve", job_file(tmp_path, **SMALL), "--out", tmp_path / "out"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert ("--bind-to none" in done.stderr) == (binding != "none")


def test_a_process_under_mpiexec_launches_ranks_of_its_own(tmp_path):
    job = job_file(tmp_path, **SMALL, ranks=2)
    subprocess.run([*mpiexec(1), *WEYLWALK, "evolve", job, "--out", tmp_path / "out"], check=True)
    assert ww.open_result(tmp_path / "out").record["timings"]["halo_bytes"] > 0


def test_sigusr1_to_mpiexec_makes_a_checkpoint(processes, tmp_path):
    out = tmp_path / "out"
    process = processes.start(*mpiexec(2), *WEYLWALK, "evolve", job_file(tmp_path, **ENDLESS), "--out", out)
    stepping_ranks(processes, process)
    process.send_signal(signal.SIGUSR1)
    assert process.wait(60) == 75
    assert (out / ".weylwalk/paused").exists()
    assert list(out.glob(".weylwalk/store/jobs/*/*/checkpoints/*"))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_after_mpiexec_is_stopped_the_job_resumes_from_its_last_checkpoint(processes, tmp_path, number):
    keys, expected = long_job()
    out = tmp_path / "out"
    command = ["evolve", job_file(tmp_path, **prepare(keys, {})[0].plain()), "--out", out]
    process = processes.start(*mpiexec(2), *WEYLWALK, *command)
    ranks = stepping_ranks(processes, process)
    until(lambda: "checkpoints/" in (out / ".weylwalk/journal").read_text())
    process.send_signal(number)
    assert process.wait(60) != 0
    until(lambda: not any(map(alive, ranks)), 20)
    cli(*command)
    result = ww.open_result(out)
    assert checksums(result) == expected
    assert result.record["timings"]["resumed_from"] > 0
