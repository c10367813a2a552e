"""The MPI that the tests run under: the `mpich` wheel, or the Open MPI that `make test-cluster` chooses."""

import os
import sys
from pathlib import Path

OPEN_MPI = os.environ.get("MPI4PY_MPIABI") == "openmpi"
LIBRARY = "Open MPI" if OPEN_MPI else "MPICH"


def mpiexec(ranks):
    """The start of a command that runs on this many ranks."""
    if OPEN_MPI:
        return [os.environ["WEYLWALK_LAUNCHER"], "--oversubscribe", "--bind-to", "none", "-n", str(ranks)]
    return [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks)]


def rank_number(environment):
    """The rank of the process with this environment, or None if it is no rank."""
    number = environment.get("PMIX_RANK") or environment.get("PMI_RANK")
    return int(number) if number else None
