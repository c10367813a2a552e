"""Becoming one rank of a team: starting MPI, and taking a share of this machine."""

import os
import signal
import threading

from weylwalk.errors import InputError
from weylwalk_worker.backends.host import allowed_threads
from weylwalk_worker.backends.team import Team
from weylwalk_worker.devices.gpus import visible_gpus
from weylwalk_worker.devices.launcher import INSTALL


def stop_on_signals() -> threading.Event:
    """It is set by SIGTERM, and by Ctrl-C and the SIGUSR1 that batch systems warn with."""
    stopping = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1):
        # The interrupted thread may hold the event's lock.
        signal.signal(number, lambda *_: threading.Thread(target=stopping.set).start())
    return stopping


def join_team(size: int | None) -> Team:
    """The launcher may have said that there are `size` ranks."""
    try:
        from weylwalk_worker.backends.mpi import MpiTeam
    except (ImportError, RuntimeError) as error:
        raise InputError(f"ranks need MPI ({str(error).splitlines()[0]}): {INSTALL}") from None
    team = MpiTeam()
    if size and team.size != size:
        raise InputError(
            f"{size} ranks were launched, but MPI sees {team.size}: "
            "the launcher is not that of the library which mpi4py uses; see `weylwalk doctor`"
        )
    os.environ["WEYLWALK_THREADS"] = str(max(1, allowed_threads() // team.sharing_cores()))
    return team


def take_gpu(team: Team) -> None:
    """That of this rank's number on its machine. A launcher may have left each rank only its own."""
    if count := len(visible_gpus().names):
        import cupy

        cupy.cuda.Device(team.local_rank % count).use()
