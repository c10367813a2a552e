"""What `weylwalk plan` prints."""

import json
from dataclasses import asdict
from pathlib import Path

from weylwalk.client.prepare import make_request
from weylwalk.errors import InputError
from weylwalk.files.jobs import read_job_file
from weylwalk.model.graphs.job import GraphJob
from weylwalk.model.job import Evolution
from weylwalk.model.kinds import Spec, kind_of
from weylwalk.model.layout import Layout, require_disk
from weylwalk.store.local import LocalStore
from weylwalk.support.units import size_text, time_text
from weylwalk_worker.devices.resources import Resources, local_resources
from weylwalk_worker.engine.ring import Frame
from weylwalk_worker.methods.compilation import compilation_seconds
from weylwalk_worker.methods.ensembles.division import Division
from weylwalk_worker.methods.graphs.costs import graph_costs
from weylwalk_worker.methods.planner import Plan, make_plan

WRITTEN_PER_SECOND = 3e8


def _memory(plans: list[Plan], resources: Resources) -> str:
    host = max(plan.host_memory if plan.device == "gpu" else plan.memory for plan in plans)
    text = f"{size_text(host)} of {size_text(resources.memory)} available"
    if on_gpu := [plan.memory for plan in plans if plan.device == "gpu"]:
        text += f", and on the GPU {size_text(max(on_gpu))} of {size_text(resources.gpu_memory)}"
    return text


def _members(specs: list[Spec]) -> str:
    ensembles = [spec for spec in specs if isinstance(spec, Evolution) and spec.ensemble]
    parts = sum(Division(spec).parts for spec in ensembles)
    return f"{sum(spec.members for spec in ensembles)}, in {parts} part{'s' * (parts > 1)}"


def _kernel_source(spec: Evolution, device: str) -> str:
    layout, texts, flocks = Layout(spec), [], spec.ensemble and Division(spec).flocks(device)
    for kernel in dict.fromkeys(Frame(layout, family).step.program.kernel for family in layout.families):
        if device == "gpu":
            from weylwalk_worker.backends.cuda.stepping.emitter import flock_source, source

            texts.append((flock_source if flocks else source)(kernel, spec.dtype))
        else:
            from weylwalk_worker.backends.cpu.flocks.flock import listed_sweep
            from weylwalk_worker.backends.cpu.stepping.compiling import listed_source

            texts.append((listed_sweep if flocks else listed_source)(kernel, spec.dtype))
    return "\n".join(texts)


def source_report(job_file: Path) -> str:
    """The step kernel of the job, or of the first of a sweep. A GPU need not be there to show its source."""
    spec = make_request(read_job_file(job_file), {}, upload=False).jobs[0].spec
    if not isinstance(spec, Evolution):
        raise InputError(
            "--source does not apply to a walk on a group or a graph: its kernel is not generated"
        )
    on_gpu = spec.device == "gpu" or (spec.device == "auto" and bool(local_resources().gpu))
    return _kernel_source(spec, "gpu" if on_gpu else "cpu")


def plan_report(job_file: Path, *, as_json: bool) -> str:
    """The disk is that of the current directory."""
    request, resources = make_request(read_job_file(job_file), {}), local_resources()
    specs = [job.spec for job in request.jobs]
    plans = [make_plan(spec, resources) for spec in specs]
    disk, free = sum(plan.disk for plan in plans), LocalStore(".").free_bytes()
    what = "the sweep" if request.axes else "the job"
    require_disk(disk, free, specs[0], what=what)
    compiling = compilation_seconds(list(zip(specs, plans, strict=True)))
    if as_json:
        entries = [
            asdict(plan) | {"seconds": plan.seconds + seconds, "compilation": seconds}
            for plan, seconds in zip(plans, compiling, strict=True)
        ]
        return json.dumps(entries if request.axes else entries[0], indent=1)
    seconds = sum(plan.seconds for plan in plans) + sum(compiling) + disk / WRITTEN_PER_SECOND
    ranks = max((spec.slabs for spec in specs if isinstance(spec, Evolution)), default=1)
    rows = {
        "jobs": len(plans),
        **({"members": _members(specs)} if kind_of(specs[0]) == "ensemble" else {}),
        **({"graph": graph_costs(specs[-1]).note} if isinstance(specs[-1], GraphJob) else {}),
        "method": ", ".join(sorted({plan.method for plan in plans})),
        "device": f"{plans[0].device} ({plans[0].reason})",
        "memory": _memory(plans, resources.of_each(ranks) if ranks > 1 else resources)
        + f", for each of {ranks} ranks" * (ranks > 1),
        "disk": f"{size_text(disk)} of {size_text(free)} free here",
        "time": f"roughly {time_text(seconds)}, with writing; kernels take {time_text(sum(compiling))}",
    }
    return "\n".join(f"{name:8}{value}" for name, value in rows.items())
