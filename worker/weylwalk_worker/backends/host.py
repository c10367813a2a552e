"""What this process may really use: CPUs and memory, with cgroup limits taken into account."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from weylwalk.errors import InputError

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")
BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_UNUSED_ADDRESSES = 3e8
"""Libraries and threads that a job has yet to load map this much more than they touch."""


def _cgroups(controller: str) -> Iterator[Path]:
    """This process's cgroup and its ancestors, in version 2 or 1. A limit on any of them applies."""
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(name.lstrip("/"))
                yield from (CGROUPS / controllers / group for group in (own, *own.parents))


def positive_setting(name: str) -> float:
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
    return int(min(count, positive_setting("WEYLWALK_THREADS")))


def _memory_limit() -> tuple[float, Path | None]:
    """The tightest limit of this process's cgroups, and the one that sets it."""
    limits: list[tuple[float, Path | None]] = [(psutil.virtual_memory().total, None)]
    for group in _cgroups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append((int((group / name).read_text()), group))
    # Of equal limits the outermost is taken, since it is the one that most processes share.
    return min([limits[0], *reversed(limits[1:])], key=lambda limit: limit[0])


def total_memory() -> int:
    return int(_memory_limit()[0])


def memory_pool() -> str:
    """A name that all processes under one memory limit share, even across containers; "" with no limit."""
    with suppress(OSError):
        if group := _memory_limit()[1]:
            return f"{BOOT_ID.read_text().strip()}-{group.stat().st_ino}"
    return ""


def _address_space() -> float:
    """What `ulimit -v` and `ulimit -d` leave."""
    room = math.inf
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        for kind, size in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                room = min(room, max(0, limit - size - _UNUSED_ADDRESSES))
    return room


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
    return int(min(free, _address_space(), positive_setting("WEYLWALK_MEMORY")))
