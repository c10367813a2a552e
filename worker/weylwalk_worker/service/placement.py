"""Which worker should take a job. Every worker decides by the same rule, from the same registry."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from weylwalk.errors import InputError
from weylwalk.model.exact import Spec
from weylwalk_worker.machine import Resources
from weylwalk_worker.methods.planner import Plan, make_plan


@dataclass(frozen=True)
class Elsewhere:
    """The job waits. `worker`, if given, is idle and can take it."""

    reason: str
    worker: str | None = None


def _plan_for(spec: Spec, worker: Mapping[str, Any]) -> Plan | None:
    try:
        return make_plan(spec, Resources(**{field.name: worker[field.name] for field in fields(Resources)}))
    except InputError:
        return None


def place(
    spec: Spec, own: Resources, others: Sequence[Mapping[str, Any]], *, alone: bool
) -> Plan | Elsewhere:
    """This worker's plan, or why the job is for another. Raises `InputError` if no worker can run it."""
    try:
        plan = make_plan(spec, own)
    except InputError:
        if able := [worker for worker in others if _plan_for(spec, worker)]:
            need = "a GPU worker" if spec.device == "gpu" and not own.gpu else "a larger worker"
            return Elsewhere(
                f"waiting for {need}: {able[0]['name']}",
                next((w["name"] for w in able if not w["job"]), None),
            )
        if spec.device == "gpu" and not own.gpu and not alone:
            return Elsewhere("waiting for a GPU worker that can hold it")
        raise
    if plan.device == "cpu" and spec.device == "auto":
        for worker in others:
            if (
                worker["gpu"]
                and not worker["job"]
                and (better := _plan_for(spec, worker))
                and better.device == "gpu"
            ):
                return Elsewhere(f"waiting for the idle GPU worker {worker['name']}", worker["name"])
    return plan
