"""Which worker should take a job. Every worker decides by the same rule, from the same registry."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

from weylwalk.errors import InputError
from weylwalk.model.job import Evolution
from weylwalk.model.kinds import Spec
from weylwalk.support.tables import Keys
from weylwalk_worker.devices.resources import Resources
from weylwalk_worker.methods.planner import Plan, make_plan


@dataclass(frozen=True)
class Elsewhere:
    """The job waits. `worker`, if given, is idle and can take it. `possible`: so could this one."""

    reason: str
    worker: str | None = None
    possible: bool = False


def _resources(worker: Keys) -> Resources:
    return Resources(
        **{field.name: worker[field.name] for field in fields(Resources) if field.name in worker}
    )


def plan_for(spec: Spec, worker: Keys) -> Plan | None:
    """The plan of another worker, from its entry in the registry, or None if it cannot run the job."""
    try:
        return make_plan(spec, _resources(worker))
    except InputError:
        return None


def _idle_gpu_worker(spec: Spec, others: Sequence[Keys]) -> str | None:
    idle = (worker for worker in others if worker["gpu"] and not worker["job"])
    return next((w["name"] for w in idle if (plan := plan_for(spec, w)) and plan.device == "gpu"), None)


def what_is_needed(spec: Spec, own: Resources) -> str:
    """In words, the worker that is needed for a job that this one cannot run."""
    if spec.device == "gpu" and not own.gpu:
        return "a GPU worker"
    if isinstance(spec, Evolution) and spec.slabs > max(1, own.ranks):
        return "a worker with more ranks"
    return "a larger worker"


def place(
    spec: Spec,
    own: Resources,
    others: Sequence[Keys],
    *,
    alone: bool,
    starting: Sequence[bool] = (),
) -> Plan | Elsewhere:
    """This worker's plan, or why the job is for another. Raises `InputError` if no worker can run it.

    `starting` says of each worker that is yet to announce itself whether it may bring a GPU.
    """
    try:
        plan = make_plan(spec, own)
    except InputError:
        lacks_gpu = spec.device == "gpu" and not own.gpu
        need = what_is_needed(spec, own)
        if able := [worker for worker in others if plan_for(spec, worker)]:
            idle = next((worker["name"] for worker in able if not worker["job"]), None)
            return Elsewhere(f"waiting for {need}: {able[0]['name']}", idle)
        if any(starting) or (starting and spec.device != "gpu"):
            return Elsewhere(f"waiting for {need}: one may be starting")
        if lacks_gpu and not alone:
            return Elsewhere("waiting for a GPU worker that can hold it")
        if lacks_gpu and (with_gpu := [worker for worker in others if worker["gpu"]]):
            make_plan(spec, _resources(with_gpu[0]))  # Its refusal says more than this worker's.
        raise
    if plan.device == "cpu" and spec.device == "auto" and (name := _idle_gpu_worker(spec, others)):
        return Elsewhere(f"waiting for the idle GPU worker {name}", name, possible=True)
    return plan
