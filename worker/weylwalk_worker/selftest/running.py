"""Running checks on a back end, and judging them."""

from dataclasses import dataclass

import numpy as np

from weylwalk_worker.backends.interface import Backend
from weylwalk_worker.devices.gpus import error_text
from weylwalk_worker.selftest.checks import Check, checks


@dataclass(frozen=True)
class Outcome:
    """`errors` holds, for each thing that was compared with, the error as a share of the largest number."""

    check: str
    precision: str
    tolerance: float
    errors: dict[str, float | None]
    problem: str


def _error(found: np.ndarray, right: np.ndarray) -> float | None:
    """None for numbers that are not finite, or not even as many."""
    if found.shape != right.shape or not np.isfinite(found).all():
        return None
    return float(np.abs(found - right).max() / np.abs(right).max())


def judge(check: Check, backend: Backend, others: dict[str, np.ndarray]) -> tuple[Outcome, np.ndarray | None]:
    """The outcome against each of `others`, and the numbers themselves."""
    try:
        with np.errstate(all="ignore"):
            found = check.run(backend)
    except Exception as error:  # A broken device may fail in any way.
        return Outcome(check.name, check.precision, check.tolerance, {}, error_text(error)), None
    errors = {name: _error(found, right) for name, right in others.items()}
    problems = [
        "the result is not finite" if error is None else f"it differs from the {name} values by {error:.1e}"
        for name, error in errors.items()
        if error is None or error > check.tolerance
    ]
    return Outcome(check.name, check.precision, check.tolerance, errors, next(iter(problems), "")), found


def first_failure(backend: Backend) -> str:
    """The short form, which compiles nothing for the CPU. Returns "" if all is well."""
    for check in checks(short=True):
        outcome, _ = judge(check, backend, {"reference": check.expected()})
        if outcome.problem:
            return f"{check.name}, in {check.precision} precision: {outcome.problem}"
    return ""
