"""An ensemble with no broker. Ranks, if there are several, take its parts in turn."""

import json
from functools import partial

from weylwalk.model.job import Evolution
from weylwalk.store.parts import Parts
from weylwalk.support.tables import Keys
from weylwalk_worker.backends.interface import Backend
from weylwalk_worker.service.attempt import Attempt
from weylwalk_worker.service.ensembles import EnsembleWork, assemble, is_assembled, sound_parts
from weylwalk_worker.service.part_checkpoints import PartCheckpoints
from weylwalk_worker.service.sharing import PARTS
from weylwalk_worker.service.tenure import Interrupted, Tenure


def run_parts(attempt: Attempt[Tenure], spec: Evolution, backend: Backend) -> None:
    team, lease = attempt.team, attempt.lease
    if is_assembled(attempt, spec):
        return
    stored = {item["index"]: item for item in team.first(partial(sound_parts, attempt))}
    fields = {"tile": json.dumps(stored[min(stored)]["tile"])} if stored else {}
    checkpoints = PartCheckpoints(spec, attempt.store, lease)
    work = team.each(
        partial(EnsembleWork, spec, fields, attempt.store, backend, checkpoints, lease.check_held)
    )
    own = {"worker": f"rank {team.rank}", "device": backend.name, "tile": work.tile}
    width, missing = max(team.gather(lambda: work.width)), [n for n in range(work.count) if n not in stored]

    def compute(parts: list[int]) -> tuple[list[Keys], str]:
        """The items of the parts that were finished, and why the work was interrupted, if it was."""
        finished = []
        try:
            for part, write in work.compute(parts):
                path = f"{PARTS}/{part}-e{lease.epoch}.zarr"
                finished.append(write(attempt.store, f"{attempt.prefix}/{path}") | own | {"path": path})
        except Interrupted as stop:
            return finished, str(stop)
        return finished, ""

    def commit(items: list[Keys]) -> None:
        for item in items:
            lease.commit(stored.setdefault(item["index"], item))
        attempt.report_parts(spec.t, work.count, 0.99, work.count - len(stored))

    for start in range(0, len(missing), width * team.size):
        own_parts = missing[start : start + width * team.size][team.rank :: team.size]
        shares = team.gather(partial(compute, own_parts))
        team.first(partial(commit, [item for items, _ in shares for item in items]))
        for item in shares[team.rank][0]:
            work.stored(item["index"])
        if reason := next((reason for _, reason in shares if reason), None):
            raise Interrupted(reason)
    alone = Attempt(attempt.store, lease, attempt.items)
    team.first(lambda: assemble(alone, Parts(work.division.outputs, [*stored.values()], attempt.open)))
