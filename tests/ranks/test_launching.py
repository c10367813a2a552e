"""Starting and stopping ranks and `weylwalk evolve`, with stubs in place of Slurm and Open MPI."""

import fcntl
import io
import os
import pty
import re
import signal
import subprocess
import sys
import termios

import pytest

import weylwalk as ww
from launchers import mpiexec
from processes import ROOT, WEYLWALK, job_file
from weylwalk.errors import JobError, WeylwalkWarning
from weylwalk_worker import evolve
from weylwalk_worker.backends.team import Team
from weylwalk_worker.devices.launcher import launcher_environment
from weylwalk_worker.service.joining import warn_of_unused_cores
from weylwalk_worker.service.launcher_output import failure_text

SMALL = {"t": 9, "lattice": {"period": [24, 8, 8]}, "device": "cpu", "method": "step"}


def stub(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return str(path)


@pytest.mark.parametrize("stream", [1, 2])
def test_a_launchers_own_words_reach_the_user(tmp_path, monkeypatch, stream):
    words = "-----\\nThere are not enough slots\\nin the system.\\n\\n" + "Advice.\\n" * 300 + "-----\\n"
    monkeypatch.setenv(
        "WEYLWALK_LAUNCHER", stub(tmp_path / "start", f"printf -- '{words}' >&{stream}; exit 1")
    )
    with pytest.raises(
        JobError, match=r"start exited with status 1: There are not enough slots in the system"
    ):
        evolve(ww.point(), **SMALL, ranks=2)


def test_a_long_complaint_keeps_its_start_and_end():
    text = failure_text(io.BytesIO("\n".join(f"line {n}" for n in range(500)).encode()))
    assert text.startswith("line 0 line 1")
    assert text.endswith("line 499")
    assert len(text) < 800


def test_a_launcher_that_hangs_is_ended(tmp_path, monkeypatch):
    launcher = stub(tmp_path / "srun", f"echo $$ > {tmp_path}/pid; echo nodes are busy >&2; exec sleep 600")
    monkeypatch.setenv("WEYLWALK_LAUNCHER", launcher)
    monkeypatch.setenv("WEYLWALK_RANK_START", "1")
    with pytest.raises(JobError, match=r"within 1 s \(WEYLWALK_RANK_START\): nodes are busy"):
        evolve(ww.point(), **SMALL, ranks=2)
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)


def test_mpi_does_not_wait_for_ever_for_a_rank(tmp_path):
    task = stub(tmp_path / "task", '[ "${PMIX_RANK:-$PMI_RANK}" = 1 ] && exec sleep 600\nexec "$@"')
    command = [*mpiexec(2), task, *WEYLWALK, "evolve", job_file(tmp_path, **SMALL), "--out", tmp_path / "out"]
    environment = os.environ | {"WEYLWALK_RANK_START": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert done.returncode != 0
    assert "MPI did not start within 1 s" in done.stderr


def test_ranks_inherit_the_users_settings_but_not_the_place_of_their_worker(monkeypatch):
    chosen = {
        "OMPI_MCA_hwloc_base_binding_policy": "socket",
        "PMIX_MCA_gds": "hash",
        "SLURM_MPI_TYPE": "pmix",
    }
    place = ["PMI_FD", "PMIX_RANK", "OMPI_COMM_WORLD_SIZE", "OMPI_MCA_ess_base_vpid", "SLURM_CPU_BIND_LIST"]
    for name, value in (chosen | dict.fromkeys(place, "3") | {"SLURM_CPUS_PER_TASK": "8"}).items():
        monkeypatch.setenv(name, value)
    environment = launcher_environment()
    assert chosen.items() <= environment.items()
    assert not set(place) & set(environment)
    assert environment["SRUN_CPUS_PER_TASK"] == "8"
    assert environment["SLURM_OVERLAP"] == "1"


def test_ranks_share_the_memory_of_a_worker_that_is_a_job_step(monkeypatch):
    monkeypatch.setenv("SLURM_STEP_ID", "0")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "1000")
    environment = launcher_environment()
    assert environment["SLURM_MEM_PER_NODE"] == "0"
    assert "SLURM_MEM_PER_CPU" not in environment


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells a process's cores")
def test_a_binding_that_wastes_cores_gets_a_warning(monkeypatch):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "2")
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(16)) if pid else {0, 1})
    team = Team()
    team.local_size = 8
    warn_of_unused_cores(team)  # Any warning is an error in the tests.
    team.local_size = 2
    with pytest.warns(WeylwalkWarning, match="to 2 of the 8 CPUs .* `--bind-to none`"):
        warn_of_unused_cores(team)


def test_halos_are_direct_only_on_request_and_mpis_thread_is_then_prepared():
    program = """
import os, threading
from weylwalk_worker.backends.mpi import MpiTeam

assert not MpiTeam().reads_gpu_memory
os.environ["WEYLWALK_CUDA_AWARE"] = "1"
team = MpiTeam()
assert team.reads_gpu_memory
team.prepare_threads(lambda: print(threading.current_thread().name))
"""
    environment = os.environ | {"MV2_USE_CUDA": "1"}
    assert subprocess.check_output([sys.executable, "-c", program], env=environment, text=True) == "watch\n"


@pytest.mark.parametrize(
    ("task", "status", "requeued"),
    [("touch out/.weylwalk/paused; exit 137", 75, True), ("exit 75", 75, False), ("exit 0", 0, False)],
)
def test_the_marker_of_this_run_decides_on_a_requeue(tmp_path, task, status, requeued):
    (tmp_path / "out/.weylwalk").mkdir(parents=True)
    (tmp_path / "out/.weylwalk/paused").touch()
    stub(tmp_path / "srun", task)
    stub(tmp_path / "scontrol", '[ "$1" = requeue ] && touch requeued')
    environment = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", "SLURM_JOB_ID": "7"}
    done = subprocess.run(
        ["bash", ROOT / "configs/ranks.sbatch", "job", "out"], cwd=tmp_path, env=environment
    )
    assert done.returncode == status
    assert (tmp_path / "requeued").exists() == requeued


def test_evolve_writes_a_checkpoint_when_its_terminal_hangs_up(tmp_path):
    def take_terminal():
        signal.signal(signal.SIGHUP, signal.SIG_DFL)
        fcntl.ioctl(2, termios.TIOCSCTTY, 0)

    out = tmp_path / "out"
    command = [*WEYLWALK, "evolve", job_file(tmp_path, **SMALL | {"t": 10**9}), "--out", out]
    screen, terminal = pty.openpty()
    process = subprocess.Popen(command, stderr=terminal, start_new_session=True, preexec_fn=take_terminal)
    try:
        os.close(terminal)
        shown = b""
        while not re.search(rb"t = [1-9]", shown):
            shown += os.read(screen, 1000)
        os.close(screen)
        assert process.wait(60) == 75
    finally:
        process.kill()
    assert list(out.glob(".weylwalk/store/jobs/*/*/checkpoints/*"))
    assert (out / ".weylwalk/paused").exists()


def test_under_nohup_a_hangup_stays_ignored():
    program = """
import signal
from weylwalk_worker.service.joining import stop_on_signals

stopping = stop_on_signals()
signal.raise_signal(signal.SIGHUP)
assert not stopping.wait(0.2)
signal.raise_signal(signal.SIGTERM)
assert stopping.wait(30)
"""
    subprocess.run(["nohup", sys.executable, "-c", program], capture_output=True, check=True)
