"""What this process may really use: CPUs, memory and GPUs, with cgroup limits taken into account."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import psutil

from weylwalk.errors import InputError

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


def _cgroups(controller: str) -> Iterator[Path]:
    """This process's cgroup and its ancestors, in version 2 or 1. A limit on any of them applies."""
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(name.lstrip("/"))
                yield from (CGROUPS / controllers / group for group in (own, *own.parents))


def _setting(name: str) -> float:
    text = os.environ.get(name) or "inf"
    with suppress(ValueError):
        if float(text) >= 1:
            return float(text)
    raise InputError(f"{name} must be a positive number, found {text!r}")


def allowed_threads() -> int:
    count: float = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _cgroups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((group / name).read_text() for name in names).split())
                count = min(count, math.ceil(quota / period) if quota > 0 else count)
    return int(min(count, _setting("WEYLWALK_THREADS")))


def total_memory() -> int:
    return int(psutil.virtual_memory().total)


def available_memory() -> int:
    free: float = psutil.virtual_memory().available
    versions = (
        ("memory.max", "memory.current", ""),
        ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    )
    for group in _cgroups("memory"):
        for limit, usage, prefix in versions:
            with suppress(OSError, ValueError):
                room = int((group / limit).read_text()) - int((group / usage).read_text())
                counters = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
                # Cached files count as used, but the kernel gives them up on demand.
                free = min(
                    free, room + sum(int(counters.get(f"{prefix}{k}active_file", 0)) for k in ("", "in"))
                )
    return int(min(free, _setting("WEYLWALK_MEMORY")))


@dataclass(frozen=True)
class Gpus:
    names: tuple[str, ...] = ()
    problem: str = ""
    cupy: str = ""
    driver: str = ""


@cache
def find_gpus() -> Gpus:
    if find_spec("cupy") is None:
        return Gpus(problem="CuPy is not installed (the `cuda12` and `cuda13` extras bring it)")
    import ctypes

    try:
        # Asked first, since importing CuPy only to learn this takes longer than a small job.
        ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return Gpus(problem="CuPy is installed, but no NVIDIA driver was found")
    try:
        import cupy

        runtime = cupy.cuda.runtime
        names = tuple(
            runtime.getDeviceProperties(i)["name"].decode() for i in range(runtime.getDeviceCount())
        )
        driver = "{}.{}".format(*divmod(runtime.driverGetVersion() // 10, 100))
        cupy.cuda.nvrtc.getVersion()
    except Exception as error:  # CuPy fails in many ways, and each means that there is no usable GPU.
        return Gpus(problem=f"CuPy cannot use a GPU: {' '.join(str(error).split())[:300]}")
    return Gpus(names, "" if names else "no CUDA device is visible", cupy.__version__, driver)


@dataclass(frozen=True)
class Resources:
    """What a worker has to offer. `no_gpu` says why it has no GPU."""

    threads: int
    memory: int
    gpu: str = ""
    gpu_memory: int = 0
    no_gpu: str = ""


def local_resources(*, use_gpu: bool = True) -> Resources:
    gpus = find_gpus() if use_gpu else Gpus(problem="only the CPU was asked for")
    if not gpus.names:
        return Resources(allowed_threads(), available_memory(), no_gpu=gpus.problem)
    import cupy

    free = cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()
    return Resources(allowed_threads(), available_memory(), gpus.names[0], free)
