"""Running a job in the calling process, with no service and no files."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar, Unpack, cast, overload

from weylwalk.client.keys import FamilyKeys, JobKeys, Source, showing
from weylwalk.client.prepare import single_request
from weylwalk.errors import InputError, JobError, OutOfMemoryError, warn
from weylwalk.model.arguments import as_flag
from weylwalk.model.coefficients import Amplitude, from_limbs
from weylwalk.model.exact import amplitude_job
from weylwalk.model.family import FamilyAmplitude
from weylwalk.model.graphs.job import GraphJob
from weylwalk.model.graphs.network import Network
from weylwalk.model.job import Evolution
from weylwalk.model.kinds import Spec, kind_of
from weylwalk.model.layout import Layout
from weylwalk.model.state import State
from weylwalk.results.result import Result
from weylwalk.support.bar import Report, progress_bar
from weylwalk_worker.backends.cuda.runtime import gpu_runtime
from weylwalk_worker.backends.loader import load_backend
from weylwalk_worker.devices.gpus import error_text, raised_by_gpu
from weylwalk_worker.devices.resources import CPU_ONLY, Resources, local_resources
from weylwalk_worker.exact.family_sites import family_amplitudes
from weylwalk_worker.exact.site import site_limbs
from weylwalk_worker.methods.compilation import note_compiled
from weylwalk_worker.methods.ensembles.division import Division
from weylwalk_worker.methods.graphs.costs import graph_costs
from weylwalk_worker.methods.graphs.memory import graph_in_memory
from weylwalk_worker.methods.memory import record_in_memory, run_in_memory
from weylwalk_worker.methods.planner import Plan, make_plan

T = TypeVar("T")


def _run_once(spec: Spec, plan: Plan, run: Callable[[Plan], T]) -> T:
    try:
        result = run(plan)
    except MemoryError as error:
        if raised_by_gpu(error):
            raise
        raise OutOfMemoryError(f"this process ran out of memory: {error}") from None
    note_compiled(spec, plan)
    return result


def _carry_out(spec: Spec, choose: Callable[[Resources], Plan], run: Callable[[Plan], T]) -> T:
    """An `auto` job that the GPU fails starts again on the CPU."""
    try:
        plan = choose(local_resources(without_gpu=CPU_ONLY if spec.device == "cpu" else ""))
        result = _run_once(spec, plan, run)
        if plan.device == "gpu":
            gpu_runtime().release()
        return result
    except Exception as error:
        if not raised_by_gpu(error):
            raise
        failure = f"the GPU failed: {error_text(error)}"
        kind = OutOfMemoryError if isinstance(error, MemoryError) else JobError
    with suppress(Exception):  # It fails again if the GPU is dead.
        gpu_runtime().release()
    if spec.device == "gpu":
        raise kind(failure)
    warn(f"{failure}; the job runs on the CPU")
    return _run_once(spec, choose(local_resources(without_gpu=failure)), run)


def _plan_beside_snapshots(spec: Spec, kept: int, resources: Resources) -> Plan:
    if kept <= resources.memory:
        with suppress(InputError):
            return make_plan(spec, replace(resources, memory=resources.memory - kept))
    make_plan(spec, resources)
    what = "results" if kind_of(spec) == "ensemble" else "snapshots"
    raise InputError(
        f"the {what} do not fit in memory beside the evolution: submit the job to a Client, which stores them"
    )


def _evolve_on_graph(spec: GraphJob, inputs: Mapping[str, Network], report: Report) -> Result:
    return _carry_out(
        spec,
        partial(_plan_beside_snapshots, spec, int(graph_costs(spec).disk)),
        lambda plan: graph_in_memory(
            spec, inputs, record_in_memory(spec, plan), load_backend(plan.device), report
        ),
    )


def _evolve_on_lattice(spec: Evolution, inputs: Mapping[str, State], report: Report) -> Result:
    if spec.slabs > 1:
        from weylwalk_worker.standalone.running import evolve_on_ranks

        return evolve_on_ranks(spec, inputs, report)
    kept = Division(spec).disk if spec.ensemble else Layout(spec).stored_bytes()
    return _carry_out(
        spec,
        partial(_plan_beside_snapshots, spec, int(kept)),
        lambda plan: run_in_memory(spec, inputs, plan, load_backend(plan.device), report),
    )


@showing(JobKeys)
def evolve(initial: Source | None = None, /, *, progress: bool = True, **keys: Unpack[JobKeys]) -> Result:
    """Run the job that `Client.submit` would, with the same arguments. The snapshots stay in memory.

    With `ranks` they are in a temporary directory, for as long as the result refers to it. A long job shows a
    bar, unless `progress` is False.
    """
    (job,) = single_request(initial, keys, upload=False).jobs
    with progress_bar(as_flag("progress", progress)) as report:
        if isinstance(job.spec, GraphJob):
            result = _evolve_on_graph(job.spec, cast(Mapping[str, Network], job.inputs), report)
        else:
            result = _evolve_on_lattice(
                cast(Evolution, job.spec), cast(Mapping[str, State], job.inputs), report
            )
        report(1, "done")
    return result


@overload
def amplitude(t: int, at: Sequence[int], *, chirality: str = "+", device: str = "auto") -> Amplitude: ...


@overload
def amplitude(
    t: int, at: Sequence[Sequence[int]], *, chirality: str = "+", device: str = "auto"
) -> list[Amplitude]: ...


@overload
def amplitude(
    t: int, at: Sequence[int], *, chirality: str = "+", device: str = "auto", **walk: Unpack[FamilyKeys]
) -> Amplitude | FamilyAmplitude: ...


@overload
def amplitude(
    t: int,
    at: Sequence[Sequence[int]],
    *,
    chirality: str = "+",
    device: str = "auto",
    **walk: Unpack[FamilyKeys],
) -> list[Amplitude] | list[FamilyAmplitude]: ...


@showing(FamilyKeys)
def amplitude(
    t: int,
    at: Sequence[int] | Sequence[Sequence[int]],
    *,
    chirality: str = "+",
    device: str = "auto",
    **walk: Unpack[FamilyKeys],
) -> Amplitude | FamilyAmplitude | list[Amplitude] | list[FamilyAmplitude]:
    """The exact propagator to one site; or to each of a list of sites, as a list.

    It is that of the Weyl walk in 3+1, unless `kind`, `dimension` and `mass` say otherwise.
    """
    spec, single = amplitude_job(t, at, chirality=chirality, device=device, **walk)
    if spec.family:
        work = partial(family_amplitudes, spec.family, spec.t, spec.sites)
        others = _carry_out(spec, partial(make_plan, spec), lambda plan: work())
        return others[0] if single else others
    limbs = _carry_out(
        spec, partial(make_plan, spec), lambda plan: site_limbs(load_backend(plan.device), spec.t, spec.sites)
    )
    values = from_limbs(limbs, spec.t).tolist()
    found = [
        Amplitude(spec.t, site, spec.chirality, tuple(r)) for site, r in zip(spec.sites, values, strict=True)
    ]
    return found[0] if single else found
