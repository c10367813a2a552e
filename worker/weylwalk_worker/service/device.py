"""A worker's GPU: tested before it is offered, and emptied after each job."""

from weylwalk.errors import log
from weylwalk_worker.backends.cuda.runtime import gpu_runtime
from weylwalk_worker.backends.loader import load_backend
from weylwalk_worker.devices.gpus import error_text, find_gpus
from weylwalk_worker.selftest.running import first_failure


def gpu_problem(worker: str) -> str:
    """Why this worker's GPU must not be offered, or "" if it passes the short self-test."""
    gpus = find_gpus()
    problem = gpus.problem
    if gpus.names and (failure := first_failure(load_backend("gpu")) or release_gpu()):
        problem = f"{gpus.names[0]} failed the self-test: {failure}"
    if problem:
        log.error("%s offers no GPU, and computes on the CPU: %s", worker, problem)
    else:
        log.info("%s offers %s, which passed the self-test", worker, gpus.names[0])
    return problem


def release_gpu() -> str:
    """Release the GPU's memory, and return the error if that fails. Such an error lasts for the process."""
    try:
        gpu_runtime().release()
        gpu_runtime().free_memory()
    except Exception as error:
        return error_text(error)
    return ""
