"""The earliest release whose workers may run a job. `queue/releases.py` keeps it from the others."""

from weylwalk.model.exact import AmplitudeJob, TableJob
from weylwalk.model.job import Evolution
from weylwalk.model.kinds import Spec
from weylwalk.queue.releases import NEEDED_RELEASE

_FIRST_CLOSED_FORM_KEYS = {"device", "priority", "name", "t", "chirality", "region", "exact", "sites"}
_FIRST_EVOLUTION_KEYS = {
    *("device", "priority", "name", "t", "snapshots", "snapshot_every", "method", "precision"),
    *("checkpoint_seconds", "initial", "walk", "lattice", "region", "potential", "nonlinearity"),
}
"""Those of weylwalk 0.1, but for the ones that give a series, whose variables have changed since."""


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
