"""How this machine starts MPI ranks, and how many. Nothing here starts MPI itself."""

import math
import os
import re
import shlex
import shutil
import sys
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from weylwalk.errors import InputError
from weylwalk_worker.backends.host import positive_setting, total_memory

LAUNCHER, RANKS, RANK_MEMORY = "WEYLWALK_LAUNCHER", "WEYLWALK_RANKS", "WEYLWALK_RANK_MEMORY"
LOCAL_RANKS = 64
"""The most that share one machine, unless more are offered."""
INSTALL = "install the package's `mpi` extra, and an MPI: the cluster's own, or `pip install mpich`"
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_NUMBERS = ("PMIX_RANK", "PALS_RANKID")
SRUN_ADVICE = (
    "srun must be told the MPI library's interface, by its option --mpi or by SLURM_MPI_TYPE: "
    "pmix for Open MPI, or pmi2 for MPICH and Intel MPI; `srun --mpi=list` shows what there is"
)

_LAUNCHER_DEFAULTS = {
    # A job step waits until no other holds its CPUs, and the worker may itself be such a step.
    "SLURM_OVERLAP": "1",
    # Open MPI 4 and 5 start no more ranks than there are cores, or than a Slurm job has tasks.
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    # They also bind a rank to one core. Unbound ranks divide all the cores among themselves.
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}
"""Settings that hold unless the user has made others. Each launcher ignores those of the rest."""

_OF_OUTER_LAUNCH = re.compile(
    r"PMI_|PMIX_(?!MCA_|INSTALL_)|SLURM_CPU_BIND|SLURM_PMI"
    r"|OMPI_(?!MCA_|ALLOW_)|OMPI_MCA_(ess|pmix$|orte_(launch|bound|ess|hnp|local|app|num|precond))"
)
"""The variables by which a launcher tells a process its place, and its cores."""


@dataclass(frozen=True)
class Launcher:
    """It is run as `command -n N PROGRAM`. With no `rank_memory`, the ranks share this machine's."""

    command: tuple[str, ...] = ()
    ranks: int = 0
    rank_memory: int = 0
    problem: str = ""


def _number(name: str) -> int:
    return 0 if math.isinf(value := positive_setting(name)) else int(value)


def launched_ranks() -> int | None:
    """How many ranks this process is one of, by what launchers leave in the environment; None if unsaid."""
    return next(filter(None, map(_number, _SIZES)), None if {*_NUMBERS} & {*os.environ} else 1)


def launched_by_srun() -> bool:
    """Whether this process is one of several tasks of srun, with no other launcher in between."""
    by_mpiexec = "OMPI_COMM_WORLD_SIZE" in os.environ or "MPI_LOCALNRANKS" in os.environ
    return _number("SLURM_STEP_NUM_TASKS") > 1 and not by_mpiexec


def launcher_environment() -> dict[str, str]:
    """The environment in which to run a launcher.

    Its ranks must not take themselves for ranks of whatever launched this process.
    """
    inherited = {name: value for name, value in os.environ.items() if not _OF_OUTER_LAUNCH.match(name)}
    defaults = dict(_LAUNCHER_DEFAULTS)
    if cpus := os.environ.get("SLURM_CPUS_PER_TASK"):
        defaults["SRUN_CPUS_PER_TASK"] = cpus  # The srun of Slurm 22.05 does not take this from its job.
    if "SLURM_STEP_ID" in inherited and "SLURM_MEM_PER_CPU" in inherited:
        # Memory that is counted by the CPU is not shared even by steps that overlap. 0 is all of the job's.
        del inherited["SLURM_MEM_PER_CPU"]
        inherited["SLURM_MEM_PER_NODE"] = "0"
    return defaults | inherited


def _slurm_memory(tasks: int) -> int:
    if per_cpu := _number("SLURM_MEM_PER_CPU"):
        return 2**20 * per_cpu * (_number("SLURM_CPUS_PER_TASK") or 1)
    return total_memory() // -(-tasks // (_number("SLURM_JOB_NUM_NODES") or 1))


def find_launcher() -> Launcher:
    if find_spec("mpi4py") is None:
        return Launcher(problem=f"mpi4py is not installed: {INSTALL}")
    tasks = _number("SLURM_NTASKS") if "SLURM_JOB_ID" in os.environ else 0
    usual = "srun --input=0 --kill-on-bad-exit" if tasks > 1 else "mpiexec"
    try:
        program, *options = shlex.split(os.environ.get(LAUNCHER, "").strip() or usual)
    except ValueError as error:
        raise InputError(f"{LAUNCHER} is not a command: {error}") from None
    # A wheel's launcher lies beside Python, and belongs to the library that mpi4py will find there.
    places = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)])
    if not (path := shutil.which(program, path=places)):
        return Launcher(problem=f"there is no {program} to start ranks with: {INSTALL}")
    ranks, memory = (tasks, _slurm_memory(tasks)) if tasks > 1 else (LOCAL_RANKS, 0)
    return Launcher((path, *options), _number(RANKS) or ranks, _number(RANK_MEMORY) or memory)


def library_text() -> str:
    """What `doctor` says of MPI."""
    if (launcher := find_launcher()).problem:
        return launcher.problem
    import mpi4py

    mpi4py.rc.initialize = False
    try:
        from weylwalk_worker.backends.mpi import library_version
    except (ImportError, RuntimeError):
        return f"mpi4py {mpi4py.__version__} finds no library: {INSTALL}"
    return (
        f"{library_version()} through mpi4py {mpi4py.__version__}; "
        f"up to {launcher.ranks} ranks by {shlex.join(launcher.command)}"
    )
