"""Choosing a method and a device from predicted time and available memory. Nothing heavy is loaded."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

from weylwalk.errors import InputError
from weylwalk.model.coefficients import site_seconds, table_seconds
from weylwalk.model.exact import AmplitudeJob, TableJob, folded_counts
from weylwalk.model.graphs.job import GraphJob
from weylwalk.model.job import MAX_RANKS, Evolution
from weylwalk.model.kinds import Spec
from weylwalk.model.layout import too_large
from weylwalk.support.units import time_text
from weylwalk_worker.devices.resources import Resources
from weylwalk_worker.methods.costs import LAUNCH, Costs, plane_memory
from weylwalk_worker.methods.ensembles.computing import GPU_BYTES
from weylwalk_worker.methods.ensembles.division import SINGLY, Division
from weylwalk_worker.methods.graphs.costs import graph_costs

WORKING_BYTES = 2e8
"""Chunks in flight, slabs, halos and the compiler."""

ASSEMBLY_BYTES = 1e8
"""For adding up the parts of an ensemble."""

GPU_CORES = 40
"""What a GPU is taken to be worth. It is an assumption, used only for the rough time in a plan."""


@dataclass(frozen=True)
class Plan:
    method: str
    seconds: float
    memory: float
    disk: float
    device: str = "cpu"
    reason: str = ""
    host_memory: float = 0
    """What a GPU's plan needs on the host, beside `memory` on the device."""

    def fits(self, resources: Resources) -> bool:
        if self.device == "gpu":
            return self.memory <= resources.gpu_memory and self.host_memory <= resources.memory
        return self.memory <= resources.memory


def _exact_plan(spec: AmplitudeJob | TableJob, threads: int, speed: float) -> Plan:
    if walk := spec.family:
        bits = walk.scale(spec.t, 0).denominator.bit_length()
        if isinstance(spec, AmplitudeJob):
            size = len(spec.sites) * walk.size**2 * (bits / 4 + 100)
            return Plan("closed form", walk.site_seconds(spec.t) * len(spec.sites), 4 * size, size)
        disk = spec.grid.size * (64 + spec.exact * bits / 2)
        return Plan(
            "closed form",
            walk.table_seconds(spec.t) / speed,
            walk.table_bytes(spec.t, exact=spec.exact),
            disk,
        )
    if isinstance(spec, AmplitudeJob):
        size = len(spec.sites) * (spec.t + 100)
        seconds = site_seconds(spec.t) * len(spec.sites)
        return Plan("closed form", seconds / threads / speed, 8 * size + spec.t**2 / 8, size)
    k1, k2, k3 = map(len, folded_counts(spec.t, spec.grid))
    disk = 64 * spec.grid.size + k1 * k2 * k3 * (32 + spec.exact * 1.5 * spec.t)
    seconds = table_seconds(spec.t) * k1 / (spec.t // 2 + 1)
    return Plan("closed form", seconds / threads / speed, plane_memory(spec.t, k2 * k3, threads), disk)


def _evolution_plans(spec: Evolution, costs: Costs, speed: float) -> Iterator[Plan]:
    observing = costs.observing()
    for method in ("step", "spectral", "pathsum"):
        if spec.method in ("auto", method) and not spec.obstacle(method):
            computing, memory = getattr(costs, method)()
            seconds = (computing + observing) / speed + costs.python(method)
            # Two checkpoints are kept, and a new one is written before the oldest goes.
            checkpoints = 3 * costs.state * (method == "step" and seconds > spec.checkpoint_seconds)
            host = costs.host(method) + WORKING_BYTES if costs.gpu else 0
            yield Plan(method, seconds, memory, costs.disk + checkpoints, host_memory=host)


def _ensemble_plan(spec: Evolution, threads: int, device: str) -> Plan:
    division, gpu = Division(spec), device == "gpu"
    block, parts = division.block * division.memory, 4 * division.part_bytes + ASSEMBLY_BYTES
    if division.flocks(device):
        blocks = -(-spec.members // division.block)
        held = min(blocks * block, max(block, GPU_BYTES)) if gpu else min(blocks, threads) * block
        # A GPU's threads share one member only within a block of its own.
        seconds = (
            spec.members
            * division.seconds
            / (min(GPU_CORES, spec.members / 4) if gpu else min(blocks, threads))
        )
        seconds += gpu * 2 * LAUNCH * len(division.outputs.times) * blocks * block / held
        host = held + parts
    else:
        (plan,) = _evolution_plans(spec, Costs(spec, threads, device), GPU_CORES / threads if gpu else 1)
        seconds, held = spec.members * (plan.seconds + SINGLY), plan.memory
        host = (plan.host_memory if gpu else held) + 48 * division.outputs.columns + parts
    return Plan(
        "step", seconds, held if gpu else host, division.disk, host_memory=gpu * (host + WORKING_BYTES)
    )


def _graph_plan(spec: GraphJob, threads: int, device: str) -> Plan:
    costs, gpu = graph_costs(spec), device == "gpu"
    seconds = costs.laying_out + (
        costs.stepping / GPU_CORES + LAUNCH * spec.t if gpu else costs.stepping / threads
    )
    host = gpu * (costs.host + WORKING_BYTES)
    return Plan("step", seconds, costs.device if gpu else costs.host, costs.disk, host_memory=host)


def candidates(spec: Spec, threads: int, device: str) -> list[Plan]:
    """Every method that the job allows on this device, the fastest first."""
    speed = GPU_CORES / threads if device == "gpu" else 1
    if isinstance(spec, Evolution) and spec.ensemble:
        plans = [_ensemble_plan(spec, threads, device)]
    elif isinstance(spec, Evolution):
        plans = list(_evolution_plans(spec, Costs(spec, threads, device), speed))
    elif isinstance(spec, GraphJob):
        plans = [_graph_plan(spec, threads, device)]
    else:
        plans = [_exact_plan(spec, threads, speed)]
    plans = [replace(plan, device=device, memory=plan.memory + WORKING_BYTES) for plan in plans]
    return sorted(plans, key=lambda plan: plan.seconds)


def _best(plans: list[Plan], resources: Resources) -> Plan | None:
    return next((plan for plan in plans if plan.fits(resources)), None)


def enough_ranks(spec: Spec, resources: Resources, device: str) -> int | None:
    """The fewest that a job would fit, if each had these resources."""
    if not isinstance(spec, Evolution) or spec.ensemble or spec.method not in ("auto", "step"):
        return None

    def settles(ranks: int) -> bool:
        try:
            (plan,) = candidates(spec.model_copy(update={"ranks": ranks}), resources.threads, device)
        except InputError:
            thin.add(ranks)
            return True
        return plan.fits(resources)

    thin, counts = {MAX_RANKS + 1}, range(spec.slabs + 1, MAX_RANKS + 1)
    ranks = counts.start + bisect_left(counts, True, key=settles)
    return None if ranks in thin else ranks


def _too_large(plans: list[Plan], resources: Resources, spec: Spec) -> InputError:
    least = min(plans, key=lambda plan: plan.memory)
    refuse = partial(too_large, spec, ranks=enough_ranks(spec, resources, least.device))
    if least.device == "cpu":
        return refuse(least.memory, resources.memory)
    if least.memory > resources.gpu_memory:
        return refuse(least.memory, resources.gpu_memory, "GPU memory")
    return refuse(least.host_memory, resources.memory, "host memory beside the GPU's")


def _explained(plans: list[Plan], resources: Resources, spec: Spec, why: str) -> Plan:
    if not (best := _best(plans, resources)):
        error = _too_large(plans, resources, spec)
        raise InputError(f"with {graph_costs(spec).note}, {error}") if isinstance(spec, GraphJob) else error
    rivals = [f"{p.method} {time_text(p.seconds) if p.fits(resources) else 'does not fit'}" for p in plans]
    return replace(best, reason=why + (f"; predicted: {', '.join(rivals)}" if len(plans) > 1 else ""))


def make_plan(spec: Spec, resources: Resources) -> Plan:
    """The fastest plan that fits, or an `InputError` that says what the job would need.

    For several ranks, its memory is that of each.
    """
    if isinstance(spec, Evolution) and spec.slabs > 1:
        if spec.slabs > resources.ranks:
            why = resources.no_mpi or f"at most {resources.ranks} can be launched here: see `worker --ranks`"
            raise InputError(f"ranks = {spec.slabs}, but {why}")
        resources = resources.of_each(spec.slabs)
    if spec.device == "gpu" and not resources.gpu:
        raise InputError(f'device = "gpu", but there is no usable GPU: {resources.no_gpu}')
    if spec.device != "auto":
        plans = candidates(spec, resources.threads, spec.device)
        return _explained(plans, resources, spec, "the device was asked for")
    on_cpu = candidates(spec, resources.threads, "cpu")
    if not resources.gpu:
        return _explained(on_cpu, resources, spec, f"no GPU: {resources.no_gpu}")
    on_gpu = candidates(spec, resources.threads, "gpu")
    cpu, gpu = _best(on_cpu, resources), _best(on_gpu, resources)
    if not gpu:
        ranks = cpu and enough_ranks(spec, resources, "gpu")
        hint = f"; with ranks = {ranks}, so many of them would hold it" if ranks else ""
        return _explained(on_cpu, resources, spec, f"the job does not fit {resources.gpu}{hint}")
    # Predictions are rough, so the CPU has to be clearly ahead.
    if cpu and 1.5 * cpu.seconds + 0.2 < gpu.seconds:
        return _explained(on_cpu, resources, spec, f"{resources.gpu} would take {time_text(gpu.seconds)}")
    return _explained(on_gpu, resources, spec, f"{resources.gpu} is usable")
