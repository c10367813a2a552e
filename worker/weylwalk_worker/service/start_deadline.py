"""A deadline for the start of MPI, which by itself waits for ever for a rank that never comes."""

import math
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from weylwalk_worker.backends.host import positive_setting

START = "WEYLWALK_RANK_START"
START_SECONDS = 300
"""Long enough for many nodes to load Python from one shared disk."""

# MPI's start may hold Python's lock, so that no thread could run. Hence a second process keeps the time.
# A byte says that the start is over, and a pipe that closes without one says that MPI ended the rank.
_TIMEKEEPER = """
import os, select, signal, sys

for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
    signal.signal(number, signal.SIG_IGN)
rank, seconds, if_late, if_ended = sys.argv[1:]
if not select.select([0], [], [], float(seconds))[0]:
    try:
        os.write(2, if_late.encode())
    finally:
        if os.getppid() == int(rank):
            os.kill(int(rank), signal.SIGKILL)
elif not os.read(0, 1):
    os.write(2, if_ended.encode())
"""


def start_seconds() -> float:
    """How long ranks may take to start and to find each other."""
    chosen = positive_setting(START)
    return START_SECONDS if math.isinf(chosen) else chosen


@contextmanager
def start_deadline(advice: str) -> Iterator[None]:
    """End this process, with an error, if the block outlasts `start_seconds`.

    `advice` is added to that error. It is also printed if MPI itself ends the process.
    """
    seconds = start_seconds()
    if_late = f"error: MPI did not start within {seconds:g} s ({START}): "
    if_late += f"{advice or 'a rank is missing, or the ranks cannot reach each other'}\n"
    if_ended = f"error: MPI could not start: {advice}\n" if advice else ""
    arguments = [str(os.getpid()), str(seconds), if_late, if_ended]
    timekeeper = subprocess.Popen(
        [sys.executable, "-I", "-S", "-c", _TIMEKEEPER, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
    )
    try:
        yield
    finally:
        timekeeper.communicate(b"\n")
