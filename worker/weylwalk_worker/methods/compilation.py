"""The time that a job spends on kernels before it computes. It is reported, and decides nothing."""

import hashlib
from contextlib import suppress

from weylwalk.model.job import Evolution
from weylwalk.model.kinds import Spec
from weylwalk.support.paths import cache_directory
from weylwalk.support.version import __version__
from weylwalk_worker.methods.catalogue import evolver_for
from weylwalk_worker.methods.planner import Plan

LOADING_SECONDS = 0.8
COMPILING_SECONDS = {
    "Steps": 3.0,
    "SlabSteps": 3.0,
    "ensemble": 2.0,
    "Spectral": 4.0,
    "PointSource": 9.0,
    "PathSum": 3.0,
    "closed form": 3.5,
    "step": 2.0,
}
"""On the CPU; "step" is the gather kernel. NVRTC's times are taken to be the same."""


def _name(spec: Spec, plan: Plan) -> str:
    if isinstance(spec, Evolution) and spec.ensemble:
        return "ensemble"
    return evolver_for(spec, plan.method).__name__ if isinstance(spec, Evolution) else plan.method


def _mark(spec: Spec, plan: Plan) -> str:
    """The name of an empty file which says that the job's slow compilations are in the caches."""
    traits: list[object] = [__version__, __file__, plan.device, _name(spec, plan), type(spec).__name__]
    if isinstance(spec, Evolution):
        traits += [spec.precision, bool(spec.weyl_sign)]
    return f"compiled/{hashlib.sha256(repr(traits).encode()).hexdigest()[:20]}"


def _is_noted(mark: str) -> bool:
    with suppress(OSError, RuntimeError):  # There may be no home, or one that cannot be entered.
        return (cache_directory() / mark).exists()
    return False


def note_compiled(spec: Spec, plan: Plan) -> None:
    with suppress(OSError, RuntimeError):
        if not (path := cache_directory() / _mark(spec, plan)).exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()


def compilation_seconds(jobs: list[tuple[Spec, Plan]]) -> list[float]:
    """For each job, if one process runs them in turn."""
    seconds, met = [], set()
    for spec, plan in jobs:
        mark = _mark(spec, plan)
        first = LOADING_SECONDS if _is_noted(mark) else COMPILING_SECONDS[_name(spec, plan)]
        seconds.append(0 if mark in met else first)
        met.add(mark)
    return seconds
