"""Becoming one rank of a team: starting MPI, and taking a share of this machine."""

import os
import signal
import sys
import threading
from contextlib import suppress

from weylwalk.errors import InputError, warn
from weylwalk_worker.backends.cuda.runtime import import_cupy
from weylwalk_worker.backends.host import allowed_threads
from weylwalk_worker.backends.team import Team
from weylwalk_worker.devices.gpus import visible_gpus
from weylwalk_worker.devices.launcher import INSTALL, SRUN_ADVICE, launched_by_srun
from weylwalk_worker.service.start_deadline import start_deadline


def stop_on_signals() -> threading.Event:
    """An event that is set by SIGTERM, Ctrl-C, a hangup, and the SIGUSR1 that batch systems warn with.

    Under `nohup` a hangup stays ignored.
    """
    stopping = threading.Event()
    numbers = [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    for number in numbers:
        # The interrupted thread may hold the event's lock.
        signal.signal(number, lambda *_: threading.Thread(target=stopping.set).start())
    return stopping


def join_team(size: int | None) -> Team:
    """Start MPI, and take this rank's share of the cores. `size` is the launcher's count of ranks."""
    advice = SRUN_ADVICE if launched_by_srun() else ""
    with start_deadline(advice):
        try:
            from weylwalk_worker.backends.mpi import MpiTeam
        except (ImportError, RuntimeError) as error:
            raise InputError(f"ranks need MPI ({str(error).splitlines()[0]}): {INSTALL}") from None
        team = MpiTeam()
    if size and team.size != size:
        advice = advice or "the launcher is not that of the library which mpi4py uses; see `weylwalk doctor`"
        raise InputError(f"{size} ranks were launched, but MPI sees {team.size}: {advice}")
    os.environ["WEYLWALK_THREADS"] = str(max(1, allowed_threads() // team.sharing_cores()))
    return team


def warn_of_unused_cores(team: Team) -> None:
    """Warn if Open MPI has bound the ranks to so few of its cores that each could have had twice as many."""
    if "OMPI_COMM_WORLD_SIZE" not in os.environ or sys.platform != "linux" or team.rank:
        return
    own = len(os.sched_getaffinity(0))
    # The parent is the launcher, or its daemon on this node.
    with suppress(OSError):
        share = len(os.sched_getaffinity(os.getppid())) // team.local_size
        if share >= 2 * own:
            warn(
                f"mpiexec has bound each rank to {own} of the {share} CPUs that it could have: "
                "to compute on all, pass it `--bind-to none`"
            )


def take_gpu(team: Team) -> None:
    """Use the GPU of this rank's number on its machine. A launcher may have left each rank only its own."""
    if count := len(visible_gpus().names):
        device = import_cupy().cuda.Device(team.local_rank % count)
        device.use()
        if team.reads_gpu_memory:
            # Any call of MPI may move a halo along, and each thread has a current device of its own.
            team.prepare_threads(device.use)
