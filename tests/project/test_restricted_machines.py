"""Machines as clusters set them up: nowhere to keep a cache, a limit on a GPU, and profiles for S3."""

import os
import subprocess
import sys

import pytest

from no_gpu.stand_in import StandIn, needs_linux
from processes import job_file
from weylwalk.store.s3 import S3Store
from weylwalk_worker.devices.gpus import error_text

KERNEL = """
from weylwalk_worker.backends.cpu.simd import kernel

@kernel
def double(x):
    return 2 * x

print(double(21))
"""
FULL_DISK = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
"""


def python(*arguments, env):
    done = subprocess.run([sys.executable, *arguments], env=os.environ | env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def no_home(tmp_path):
    """An environment whose home lies below a file, where not even root can write."""
    (tmp_path / "file").touch()
    names = ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "WEYLWALK_CACHE")
    return dict.fromkeys(names, str(tmp_path / "file/home"))


def test_a_kernel_runs_with_nowhere_to_cache_it(tmp_path, no_home):
    (tmp_path / "program.py").write_text(KERNEL)
    (tmp_path / "__pycache__").touch()
    assert python(tmp_path / "program.py", env=no_home) == "42\n"


def test_a_kernel_runs_when_its_cache_is_full(tmp_path):
    (tmp_path / "program.py").write_text(FULL_DISK + KERNEL)
    assert python("-B", tmp_path / "program.py", env={}) == "42\n"


def test_a_job_is_planned_with_a_cache_that_cannot_be_read(tmp_path):
    unreadable = {"WEYLWALK_CACHE": str(tmp_path / ("long" * 100))}
    assert "step" in python("-m", "weylwalk", "plan", job_file(tmp_path, t=4, method="step"), env=unreadable)


@needs_linux
def test_cupy_is_imported_with_no_home(no_home):
    program = """
import os
from weylwalk_worker.backends.cuda.runtime import import_cupy
print(import_cupy().__name__, os.environ["CUPY_CACHE_IN_MEMORY"])
"""
    assert python("-c", program, env=no_home) == "cupy 1\n"


@needs_linux
def test_a_gpu_offers_no_more_than_cupys_limit_and_keeps_no_large_fft_plans(tmp_path):
    program = """
from weylwalk_worker.backends.cuda.runtime import gpu_runtime
from weylwalk_worker.backends.loader import load_backend

runtime = gpu_runtime()
print(runtime.free_memory())
for rows in (1, 2048):
    array = runtime.xp.zeros((rows, 1024), complex)
    load_backend("gpu").spectra.fft(array, 1)
    print(runtime.fft.config.get_plan_cache().get_curr_memsize())
print(runtime.free_memory())
"""
    limit = 10**9
    printed = python("-c", program, env=StandIn(tmp_path).env | {"CUPY_GPU_MEMORY_LIMIT": str(limit)})
    assert list(map(int, printed.split())) == [limit, 1024 * 16, 0, limit - 2048 * 1024 * 16]


def test_a_gpu_that_another_process_holds_is_explained():
    class CUDARuntimeError(RuntimeError):
        pass

    busy = CUDARuntimeError("cudaErrorDevicesUnavailable: CUDA-capable device(s) is/are busy or unavailable")
    assert "exclusive-process mode" in error_text(busy)
    assert "exclusive" not in error_text(CUDARuntimeError("cudaErrorLaunchFailure"))


def test_a_profile_that_would_be_ignored_gets_a_warning(monkeypatch, caplog):
    """Opening a store sends no request."""
    monkeypatch.setenv("AWS_ENDPOINT_URL", "https://127.0.0.1:1")
    monkeypatch.setenv("AWS_METADATA_ENDPOINT", "http://127.0.0.1:1")
    monkeypatch.setenv("AWS_PROFILE", "lab")
    S3Store("s3://walks")
    assert "AWS_PROFILE is not read" in caplog.text
    caplog.clear()
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "dummy")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy")
    S3Store("s3://walks")
    assert not caplog.text
