"""Running an ensemble: its parts, and the result that is made of them."""

import json
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from weylwalk.errors import StoreError, UnreachableError, log
from weylwalk.model.job import Evolution
from weylwalk.model.layout import Layout
from weylwalk.queue.ledger import Fields
from weylwalk.store.base import Store
from weylwalk.store.ensemble import Assembly
from weylwalk.store.parts import Parts, write_part
from weylwalk.support.tables import Keys
from weylwalk_worker.backends.interface import Backend
from weylwalk_worker.methods.base import Setting
from weylwalk_worker.methods.ensembles.computing import Computer
from weylwalk_worker.methods.ensembles.division import Division
from weylwalk_worker.service.attempt import Attempt
from weylwalk_worker.service.evolutions import read_inputs
from weylwalk_worker.service.lease import Lease
from weylwalk_worker.service.sharing import Colleagues, Stint, Write
from weylwalk_worker.service.tenure import Fenced, Tenure

_REPAIRS = 2


class EnsembleWork:
    """A job keeps the `tile` that it began with, whatever a later release would choose."""

    def __init__(
        self, spec: Evolution, fields: Fields, store: Store, backend: Backend, pulse: Callable[[], None]
    ) -> None:
        self.division = Division(spec)
        self.tile = tuple(json.loads(fields["tile"])) if "tile" in fields else self.division.tile
        setting = Setting(spec, Layout(spec), backend, read_inputs(store, spec), pulse=pulse)
        self._computer = Computer(setting, self.division, self.tile)
        self.width, self.count = self._computer.width, len(self._computer.cells)

    def compute(self, parts: Sequence[int]) -> Iterator[tuple[int, Write]]:
        for part in self._computer.parts(parts):
            yield part.index, partial(write_part, outputs=self.division.outputs, part=part)


def damaged_parts(attempt: Attempt[Tenure], parts: Parts) -> dict[int, StoreError]:
    """Those of earlier tries are read through, since they may have lain on the disk for long."""
    found, earlier = {}, {item["path"] for item in attempt.of_kind("part")}
    for n, item in enumerate(parts.items):
        attempt.lease.check()
        try:
            group = parts.group(n)
            if item["path"] in earlier:
                group.verify()
        except UnreachableError:
            raise
        except StoreError as error:
            log.warning("%s computes part %d again: %s", attempt.lease.job, item["index"], error)
            found[item["index"]] = error
    return found


def _all_parts(attempt: Attempt[Lease], spec: Evolution, backend: Backend, colleagues: Colleagues) -> Parts:
    lease, damaged = attempt.lease, dict[int, StoreError]()
    for _ in range(1 + _REPAIRS):
        (fields, items), hold = lease.ledger.with_items(lease.job), lease.on_parts()
        work = EnsembleWork(spec, fields, attempt.store, backend, hold.check_needed)
        hold.heard = partial(attempt.report_parts, spec.t, work.count, 0.99)
        stored = {item["index"] for item in items if item["kind"] == "part"} - {*damaged}
        wanted = [index for index in range(work.count) if index not in stored]
        seconds = work.division.seconds * spec.members * len(wanted) / work.count
        Stint(hold, attempt.store, colleagues, backend.name).lead(
            work, lease, wanted, seconds, tile=work.tile
        )
        items = [item for item in lease.ledger.with_items(lease.job)[1] if item["kind"] == "part"]
        if len(items) < work.count:
            raise Fenced  # Only a later claim, or the end of the job, takes parts away.
        parts = Parts(work.division.outputs, items, attempt.open)
        if not (damaged := damaged_parts(attempt, parts)):
            return parts
    raise next(iter(damaged.values()))


def assemble(attempt: Attempt[Tenure], parts: Parts) -> None:
    credits: Keys = {f"{key}s": Counter(item[key] for item in parts.items) for key in ("worker", "device")}
    for kind, t, write in Assembly(parts, attempt.lease.check).groups():
        attempt.publish(kind, t, write, **(credits if kind == "average" else {}))


def run_ensemble(attempt: Attempt[Lease], spec: Evolution, backend: Backend, colleagues: Colleagues) -> None:
    assemble(attempt, _all_parts(attempt, spec, backend, colleagues))
