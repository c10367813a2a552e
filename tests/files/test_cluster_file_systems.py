"""File systems that have no locks and cannot sync a directory, as Lustre and Cray's DVS may."""

import errno
import fcntl
import json
import os
import socket
import subprocess
import sys

import pytest

import weylwalk as ww
from processes import cli, job_file
from weylwalk.errors import InputError, StoreError
from weylwalk.store import locking
from weylwalk.store.local import LocalStore
from weylwalk.store.locking import HOLDER_FILE, exclusive

REFUSAL = InputError("held")

LIMITED_FILE_SYSTEM = """
import errno, fcntl, os, stat

def flock(*arguments):
    raise OSError(524, "Unknown error 524")

def fsync(descriptor, real=os.fsync):
    if stat.S_ISDIR(os.fstat(descriptor).st_mode):
        raise OSError(errno.EINVAL, "Invalid argument")
    real(descriptor)

fcntl.flock = flock
os.fsync = fsync
"""


def failing(number):
    def fail(*arguments):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.fixture
def no_flock(monkeypatch):
    monkeypatch.setattr(fcntl, "flock", failing(errno.ENOSYS))
    monkeypatch.setattr(locking, "HEARTBEAT_SECONDS", 0.02)


def test_a_job_runs_through_a_service_on_such_a_file_system(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(LIMITED_FILE_SYSTEM)
    out = tmp_path / "out"
    cli("run", job_file(tmp_path, t=2), "--out", out, env={"PYTHONPATH": str(tmp_path)})
    assert ww.open_result(out).snapshot().norm() == pytest.approx(1)


def test_a_real_failure_to_sync_is_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing(errno.EIO))
    with pytest.raises(StoreError, match="Input/output error"):
        LocalStore(tmp_path).put("key", b"value")


@pytest.mark.parametrize("lock_file", [None, "lock"])
@pytest.mark.parametrize("error", [None, errno.ENOSYS, errno.ENOLCK, 524])
def test_a_directory_has_one_holder_at_a_time(tmp_path, monkeypatch, error, lock_file):
    if error:
        monkeypatch.setattr(fcntl, "flock", failing(error))
    for _ in range(2):
        first = exclusive(tmp_path, REFUSAL, lock_file=lock_file)
        second = exclusive(tmp_path, REFUSAL, lock_file=lock_file)
        with first, pytest.raises(InputError, match="held"), second:
            pass
    assert not (tmp_path / HOLDER_FILE).exists()


@pytest.mark.parametrize("host", [socket.gethostname(), "another-node"])
def test_a_dead_holder_is_replaced(tmp_path, no_flock, monkeypatch, host):
    monkeypatch.setattr(locking, "SILENCE_SECONDS", 0.1)
    with subprocess.Popen([sys.executable, "-c", ""]) as dead:
        pass
    (tmp_path / HOLDER_FILE).write_text(json.dumps({"host": host, "pid": dead.pid, "started": 0}))
    with exclusive(tmp_path, REFUSAL):
        assert json.loads((tmp_path / HOLDER_FILE).read_text())["pid"] == os.getpid()


def test_a_holder_on_another_host_is_known_by_its_heartbeat(tmp_path, no_flock, monkeypatch):
    with exclusive(tmp_path, REFUSAL):
        monkeypatch.setattr(socket, "gethostname", lambda: "another-node")
        with pytest.raises(InputError, match="held"), exclusive(tmp_path, REFUSAL):
            pass
