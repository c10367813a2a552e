"""Which releases of the worker may run a job.

Workers of weylwalk 0.1 and 0.2 take whatever stands in the queue that they know. So a job that they would
refuse, or compute otherwise, has the field `needs`, which puts it in a queue of which they do not know.
Later workers read both queues, and compare that field with their own version.
"""

import re
from collections.abc import Mapping

from weylwalk.model.exact import AmplitudeJob, TableJob
from weylwalk.model.job import Evolution
from weylwalk.model.kinds import Spec

NEEDED_RELEASE = "0.3"
"""Raise this in a release that adds keys to jobs, or changes what they compute or store."""

_FIRST_CLOSED_FORM_KEYS = {"device", "priority", "name", "t", "chirality", "region", "exact", "sites"}
_FIRST_EVOLUTION_KEYS = {
    *("device", "priority", "name", "t", "snapshots", "snapshot_every", "method", "precision"),
    *("checkpoint_seconds", "initial", "walk", "lattice", "region", "potential", "nonlinearity"),
}
"""Those of weylwalk 0.1, but for the ones that give a series, whose variables have changed since."""


def _numbers(version: str) -> tuple[int, ...]:
    return tuple(int(number) for number in re.findall(r"\d+", version)[:2])


def is_at_least(version: str, release: str) -> bool:
    """Whether `version`, such as "0.3.1", is that of `release`, such as "0.3", or of a later one."""
    return _numbers(version) >= _numbers(release)


def release_needed(spec: Spec) -> str | None:
    """The earliest release whose workers may run the job, or None if every release computes it alike.

    They agree on the free Weyl walk in 3+1: its closed form, and its snapshots on the infinite lattice.
    """
    keys = set(spec.plain())
    if isinstance(spec, TableJob | AmplitudeJob) and keys <= _FIRST_CLOSED_FORM_KEYS:
        return None
    if isinstance(spec, Evolution) and keys <= _FIRST_EVOLUTION_KEYS:
        free = spec.weyl_sign and not spec.potential and not spec.nonlinearity
        if free and not spec.period and spec.initial.kind in ("point", "upload"):
            return None
    return NEEDED_RELEASE


def may_run(version: str, fields: Mapping[str, str]) -> bool:
    """Whether a worker of this `version` may run the job with these fields in the ledger."""
    return is_at_least(version, fields.get("needs", "0"))
