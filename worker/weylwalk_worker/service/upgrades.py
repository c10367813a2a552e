"""Taking over a job that an earlier release began: what it stored is kept, unless it would mislead."""

from weylwalk.model.job import Evolution
from weylwalk.model.kinds import Spec
from weylwalk.model.layout import Layout
from weylwalk.queue.releases import is_at_least
from weylwalk_worker.service.attempt import Attempt
from weylwalk_worker.service.tenure import Tenure


def discard_outdated_work(attempt: Attempt[Tenure], spec: Spec, version: str) -> None:
    """Mark to be computed again the items that weylwalk of this `version` got wrong, or defined otherwise."""
    if is_at_least(version, "0.3") or not isinstance(spec, Evolution):
        return
    if Layout(spec).joined_by_density:
        outdated = list(attempt.items)
        cause = "computed the density of this walk wrongly"
    elif spec.period and not is_at_least(version, "0.2"):
        outdated = attempt.of_kind("series")
        cause = "defined the mean on a torus otherwise"
    else:
        return
    if outdated:
        attempt.mark_to_recompute(outdated)
        attempt.lease.note_lost_work(f"the job went back to t = 0, since weylwalk {version} {cause}")
