"""Choosing a method and a device from predicted time and available memory. Nothing heavy is loaded."""

from dataclasses import dataclass, replace

from weylwalk.errors import InputError
from weylwalk.model.coefficients import site_seconds, table_seconds
from weylwalk.model.exact import AmplitudeJob, Spec, TableJob, folded_counts
from weylwalk.model.job import Evolution
from weylwalk.model.layout import Layout, too_large
from weylwalk.units import size_text, time_text
from weylwalk_worker.machine import Resources
from weylwalk_worker.methods.costs import Costs, plane_memory

WORKING_BYTES = 2e8
"""Chunks in flight, slabs, halos and the compiler."""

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


def candidates(spec: Spec, threads: int, device: str) -> list[Plan]:
    """Every method that the job allows on this device, the fastest first."""
    if isinstance(spec, AmplitudeJob):
        size = len(spec.sites) * (spec.t + 100)
        plans = [
            Plan(
                "closed form",
                site_seconds(spec.t) * len(spec.sites) / threads,
                8 * size + spec.t**2 / 8,
                size,
            )
        ]
    elif isinstance(spec, TableJob):
        k1, k2, k3 = map(len, folded_counts(spec.t, spec.grid))
        disk = 64 * spec.grid.size + k1 * k2 * k3 * (32 + spec.exact * 1.5 * spec.t)
        seconds = table_seconds(spec.t) * k1 / (spec.t // 2 + 1) / threads
        plans = [Plan("closed form", seconds, plane_memory(spec.t, k2 * k3, threads), disk)]
    else:
        costs, plans = Costs(spec, threads, device), []
        for method in ("step", "spectral", "pathsum"):
            if spec.method in ("auto", method) and not spec.obstacle(method):
                seconds, memory = getattr(costs, method)()
                # A new checkpoint is written before the old one goes.
                checkpoints = 2 * costs.state * (method == "step" and seconds > spec.checkpoint_seconds)
                plans.append(Plan(method, seconds, memory, costs.disk + checkpoints))
    speed = GPU_CORES / threads if device == "gpu" else 1
    plans = [
        replace(p, device=device, seconds=p.seconds / speed, memory=p.memory + WORKING_BYTES) for p in plans
    ]
    return sorted(plans, key=lambda plan: plan.seconds)


def make_plan(spec: Spec, resources: Resources) -> Plan:
    """The fastest plan that fits, or an `InputError` that says what the job would need."""
    if spec.device == "gpu" and not resources.gpu:
        raise InputError(f'device = "gpu", but there is no usable GPU: {resources.no_gpu}')
    devices = (
        ["gpu", "cpu"] if spec.device == "auto" and resources.gpu else [spec.device.replace("auto", "cpu")]
    )
    why = f"no GPU: {resources.no_gpu}" if spec.device == "auto" else "the device was asked for"
    for device in devices:
        room = resources.gpu_memory if device == "gpu" else resources.memory
        plans = candidates(spec, resources.threads, device)
        fitting = [plan for plan in plans if plan.memory <= room]
        if device == "gpu":
            if isinstance(spec, Evolution) and Layout(spec).state_bytes(0) > resources.memory:
                fitting, room = [], resources.memory
            why = f"{resources.gpu} is usable" if fitting else f"the job does not fit {resources.gpu}"
        if fitting:
            best = fitting[0]
            rivals = [
                f"{p.method} {time_text(p.seconds) if p.memory <= room else 'does not fit'}" for p in plans
            ]
            return replace(best, reason=why + (f"; predicted: {', '.join(rivals)}" if len(plans) > 1 else ""))
    raise too_large(spec, min(plan.memory for plan in plans), room)


def require_disk(plan: Plan, free: int | None) -> None:
    if free is not None and plan.disk > free:
        raise InputError(
            f"the job needs {size_text(plan.disk)} of disk, and {size_text(free)} is free; "
            + (
                "try a smaller window"
                if plan.method == "closed form"
                else "try fewer snapshots, or a [region]"
            )
        )
