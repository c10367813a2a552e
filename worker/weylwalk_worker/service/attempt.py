"""One try at a job: what it has committed, and the publishing of what it makes."""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Generic, TypeVar

from weylwalk.errors import DamagedError, StoreError
from weylwalk.results.result import item_name
from weylwalk.store.base import Store
from weylwalk.store.group import Group, damaged_items
from weylwalk.store.items import result_items, supersedes
from weylwalk.support.tables import Keys
from weylwalk_worker.backends.team import ALONE, Team
from weylwalk_worker.service.tenure import Tenure

MAX_REPAIRS = 3
"""So many times, a job that finds its own data damaged computes that again. Then it fails."""

T_co = TypeVar("T_co", bound=Tenure, covariant=True)


class Attempt(Generic[T_co]):
    """Each try writes only below its own epoch, so a worker that has lost its lease can spoil nothing."""

    def __init__(self, store: Store, lease: T_co, items: list[Keys], team: Team = ALONE) -> None:
        self.store, self.lease, self.items, self.team = store, lease, items, team
        self.prefix = f"jobs/{lease.job}"
        self.timings = {"write": 0.0}

    def of_kind(self, kind: str) -> list[Keys]:
        """The committed items of this kind that are sound, in the order of time."""
        found = (item for item in self.items if item["kind"] == kind and not item.get("recompute"))
        return sorted(found, key=lambda item: item["t"])

    def open(self, item: Keys) -> Group:
        return Group(self.store, f"{self.prefix}/{item['path']}", item["checksum"])

    def commit(self, item: Keys) -> None:
        """Record an item that has been stored, and remove those that it supersedes."""
        superseded = [old for old in self.items if supersedes(item, old)]
        self.store.require_identity()
        self.lease.commit(item, superseded)
        self.items = [old for old in self.items if old not in superseded] + [item]
        for old in superseded:
            if old["path"] != item["path"]:
                with suppress(StoreError):  # The last sweep tries again.
                    self.store.remove(f"{self.prefix}/{old['path']}")

    def publish(self, kind: str, t: int, write: Callable[[Store, str], Keys], **more: object) -> None:
        """Write, then commit. In a team every rank calls `write`, and the first commits."""
        started, path = time.perf_counter(), f"e{self.lease.epoch}/{item_name(kind, t)}"
        item = {**write(self.store, f"{self.prefix}/{path}"), "kind": kind, "path": path, **more}
        self.team.first(lambda: self.commit(item))
        self.timings["write"] += time.perf_counter() - started

    def mark_to_recompute(self, items: Iterable[Keys]) -> None:
        """Have these items computed again. Their files stay until they are replaced."""
        for item in items:
            self.commit(item | {"recompute": True})

    def require_sound_result(self) -> None:
        """Read back the whole result. If some of it is damaged, mark that and raise `DamagedError`."""
        started = time.perf_counter()
        items = result_items(self.items)
        damaged = list(damaged_items(self.store, self.prefix, items, self.lease.check))
        self.timings["verify"] = time.perf_counter() - started
        self.mark_to_recompute(item for item, _ in damaged)
        if damaged:
            raise damaged[0][1]
        if left := [item["path"] for item in items if item.get("recompute")]:
            raise DamagedError(f"{self.prefix}/{left[0]} has not been computed again")

    def report_parts(self, t: int, count: int, share: float, wanted: int) -> None:
        """Of `count` parts, which are this `share` of the job's work, so many are still `wanted`."""
        done = share * (1 - wanted / count)
        self.lease.report(int(done * t), done)

    def sweep(self, *, done: bool = False) -> None:
        """Remove what earlier tries wrote and never committed; once it is done, checkpoints too."""
        kept = [item["path"] for item in self.items if not (done and item["kind"] == "checkpoint")]

        def visit(folder: str) -> None:
            if not any(path.startswith(f"{folder}/") for path in kept):
                if folder not in kept:
                    self.store.remove(f"{self.prefix}/{folder}")
                return
            self.store.remove_partial(f"{self.prefix}/{folder}")
            for name in self.store.names(f"{self.prefix}/{folder}"):
                visit(f"{folder}/{name}")

        with suppress(StoreError, OSError):
            for epoch in range(1, self.lease.epoch + done):
                if self.lease.epoch > 1 or self.of_kind("checkpoint"):
                    visit(f"e{epoch}")
