"""Running an ensemble: its parts, and the result that is made of them."""

import json
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from weylwalk.model.job import Evolution
from weylwalk.model.layout import Layout
from weylwalk.queue.ledger import Fields
from weylwalk.store.base import Store
from weylwalk.store.ensemble import Assembly
from weylwalk.store.group import damaged_items
from weylwalk.store.parts import Parts, write_part
from weylwalk.support.tables import Keys
from weylwalk_worker.backends.interface import Backend
from weylwalk_worker.methods.base import Setting
from weylwalk_worker.methods.ensembles.computing import Computer
from weylwalk_worker.methods.ensembles.division import Division
from weylwalk_worker.service.attempt import Attempt
from weylwalk_worker.service.evolutions import read_inputs
from weylwalk_worker.service.lease import Lease, PartLease
from weylwalk_worker.service.part_checkpoints import PartCheckpoints
from weylwalk_worker.service.sharing import Colleagues, Stint, Write
from weylwalk_worker.service.tenure import Interrupted, Tenure


class EnsembleWork:
    """A job keeps the `tile` that it began with, whatever a later release would choose."""

    def __init__(
        self,
        spec: Evolution,
        fields: Fields,
        store: Store,
        backend: Backend,
        checkpoints: PartCheckpoints,
        pulse: Callable[[], None],
    ) -> None:
        """`pulse` may raise at any time. A stop that needs a checkpoint is left to `checkpoints`."""
        self._checkpoints = checkpoints
        self.division = Division(spec)
        self.tile = tuple(json.loads(fields["tile"])) if "tile" in fields else self.division.tile
        setting = Setting(spec, Layout(spec), backend, read_inputs(store, spec), pulse=pulse)
        self._computer = Computer(setting, self.division, self.tile, checkpoints)
        self.width, self.count = self._computer.width, len(self._computer.cells)

    def compute(self, parts: Sequence[int]) -> Iterator[tuple[int, Write]]:
        for part in self._computer.parts(parts):
            yield part.index, partial(write_part, outputs=self.division.outputs, part=part)

    def stored(self, part: int) -> None:
        self._checkpoints.discard(part)


def leased_work(
    spec: Evolution, hold: PartLease, store: Store, backend: Backend, colleagues: Colleagues
) -> EnsembleWork:
    """The ensemble's work for a worker of the service, whether it leads or helps."""
    checkpoints = PartCheckpoints(spec, store, hold, colleagues.outranked)
    return EnsembleWork(
        spec, hold.ledger.job(hold.job), store, backend, checkpoints, hold.check_not_overtaken
    )


def sound_parts(attempt: Attempt[Tenure]) -> list[Keys]:
    """The parts that earlier tries have stored, but for those that are damaged."""
    parts = attempt.of_kind("part")
    damaged = set()
    for item, error in damaged_items(attempt.store, attempt.prefix, parts, attempt.lease.check):
        attempt.lease.note_lost_work(f"part {item['index']} had to be computed again: {error}")
        damaged.add(item["index"])
    return [item for item in parts if item["index"] not in damaged]


def is_assembled(attempt: Attempt[Tenure], spec: Evolution) -> bool:
    """Whether all the groups of the ensemble's result are stored."""
    assert spec.ensemble
    needed = {("average", spec.t), *(("distribution", t) for t in spec.snapshot_times)}
    if spec.ensemble.keep == "members":
        needed.add(("members", spec.t))
    return needed <= _assembled(attempt)


def _assembled(attempt: Attempt[Tenure]) -> set[tuple[str, int]]:
    kinds = ("members", "average", "distribution")
    return {(kind, item["t"]) for kind in kinds for item in attempt.of_kind(kind)}


def _all_parts(attempt: Attempt[Lease], spec: Evolution, backend: Backend, colleagues: Colleagues) -> Parts:
    lease = attempt.lease
    hold = lease.on_parts()
    work = leased_work(spec, hold, attempt.store, backend, colleagues)
    hold.heard = partial(attempt.report_parts, spec.t, work.count, 0.99)
    stored = {item["index"] for item in sound_parts(attempt)}
    # Helpers go on while a job changes its lead, so they may have stored more since this try began.
    checked = {item["path"] for item in attempt.items}
    stored |= {item["index"] for item in _committed_parts(lease) if item["path"] not in checked}
    wanted = [index for index in range(work.count) if index not in stored]
    seconds = work.division.seconds * spec.members * len(wanted) / work.count
    Stint(hold, attempt.store, colleagues, backend.name).lead(work, lease, wanted, seconds, tile=work.tile)
    items = _committed_parts(lease)
    if len(items) < work.count:
        raise Interrupted("the ledger has lost some of its parts")
    return Parts(work.division.outputs, items, attempt.open)


def _committed_parts(lease: Lease) -> list[Keys]:
    return [item for item in lease.ledger.with_items(lease.job)[1] if item["kind"] == "part"]


def assemble(attempt: Attempt[Tenure], parts: Parts) -> None:
    credits: Keys = {f"{key}s": Counter(item[key] for item in parts.items) for key in ("worker", "device")}
    assembled = _assembled(attempt)
    for kind, t, write in Assembly(parts, attempt.lease.check).groups():
        if (kind, t) not in assembled:
            attempt.publish(kind, t, write, **(credits if kind == "average" else {}))


def run_ensemble(attempt: Attempt[Lease], spec: Evolution, backend: Backend, colleagues: Colleagues) -> None:
    if not is_assembled(attempt, spec):
        assemble(attempt, _all_parts(attempt, spec, backend, colleagues))
