import os
from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest
from hypothesis import settings

# Tests run side by side, and idle BLAS threads spin.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["WEYLWALK_CACHE"] = str(Path(__file__).parent.parent / ".pytest_cache" / "weylwalk")
for _name in [
    name for name in os.environ if name.startswith("AWS_") or name in ("WEYLWALK_CONNECT", "WEYLWALK_BROKER")
]:
    del os.environ[_name]
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@cache
def _backend(name):
    from no_gpu.host import HostRuntime
    from weylwalk_worker.backends.cuda.backend import CudaBackend
    from weylwalk_worker.backends.loader import load_backend
    from weylwalk_worker.devices.gpus import find_gpus

    if name == "gpu" and not find_gpus().names:
        pytest.skip(f"no GPU: {find_gpus().problem}")
    # Few blocks, so that the kernels' grid-stride loops go round.
    return CudaBackend(HostRuntime(), max_blocks=3) if name == "cuda-on-host" else load_backend(name)


@pytest.fixture(scope="session", params=["cpu", "cuda-on-host", "gpu"])
def backend(request):
    return _backend(request.param)


@pytest.fixture(scope="session")
def evolve_on():
    from weylwalk.client.prepare import prepare
    from weylwalk.model.kinds import kind_of
    from weylwalk_worker.devices.resources import Resources
    from weylwalk_worker.methods.graphs.memory import graph_in_memory
    from weylwalk_worker.methods.memory import record_in_memory, run_in_memory
    from weylwalk_worker.methods.planner import make_plan

    def run(backend, initial, **keys):
        spec, inputs = prepare(initial, keys)
        plan = replace(make_plan(spec, Resources(2, 2**36)), device=backend.name)
        if kind_of(spec) == "graph":
            return graph_in_memory(spec, inputs, record_in_memory(spec, plan), backend)
        return run_in_memory(spec, inputs, plan, backend)

    return run


@pytest.fixture(scope="session")
def evolve(backend, evolve_on):
    """Run a job in this process on each back end."""
    return lambda initial, **keys: evolve_on(backend, initial, **keys)


@pytest.fixture(scope="session")
def long_job(evolve_on):
    """A job that keeps one thread of this machine busy long enough to be disturbed, and its true result."""
    from processes import busy_seconds
    from weylwalk_worker.backends.cpu.backend import CpuBackend

    backend = CpuBackend(1)
    job = {
        "snapshots": [101],
        "observe_every": 500,
        "method": "step",
        "device": "cpu",
        "checkpoint_seconds": 0.2,
        "lattice": {"period": [128] * 3},
        "initial": {"kind": "gaussian", "sigma": 9, "k0": [0.3, 0.2, 0.1]},
    }
    job["t"] = 2 * round(120 / busy_seconds(lambda: evolve_on(backend, job, t=120))) + 201
    return job, evolve_on(backend, job)


@pytest.fixture(scope="session")
def paced_job(evolve_on):
    """A small job of about two seconds, with several snapshots and many checkpoints, and its true result."""
    from processes import busy_seconds
    from weylwalk_worker.backends.cpu.backend import CpuBackend

    backend = CpuBackend(1)
    job = {
        "method": "step",
        "device": "cpu",
        "checkpoint_seconds": 0.1,
        "lattice": {"period": [32] * 3},
        "initial": {"kind": "gaussian", "sigma": 3, "k0": [0.3, 0.2, 0.1]},
    }
    t = round(2 * 20_000 / busy_seconds(lambda: evolve_on(backend, job, t=20_000)))
    job |= {"t": t, "snapshots": [t // 20, t // 4, t // 2], "observe_every": t // 50}
    return job, evolve_on(backend, job)


@pytest.fixture(scope="session")
def shared(tmp_path_factory):
    """One service with one worker, for tests that do it no harm."""
    from processes import Processes

    with Processes(tmp_path_factory.mktemp("shared")) as processes:
        processes.serve("--workers=1")
        yield processes


@pytest.fixture
def processes(tmp_path):
    from processes import Processes

    with Processes(tmp_path) as started:
        yield started
