"""When the parts of an ensemble that take long are checkpointed, and where they resume."""

import secrets
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from weylwalk.errors import DamagedError, StoreError, log
from weylwalk.model.job import Evolution
from weylwalk.store.base import Store
from weylwalk.store.part_progress import PART_CHECKPOINTS, PartProgress, read_progress, write_progress
from weylwalk_worker.service.tenure import Interrupted, StopCheck, Tenure

WORTH_SAVING_SECONDS = 1.0
"""A part that is stopped after less work than this is simply computed again."""


class PartCheckpoints:
    """The checkpoints of an ensemble's parts in the store.

    They are not committed. Any worker's checkpoint is right, so whoever takes a part resumes from the
    furthest one that it can read. The name of each begins with the number of steps that it has taken.
    """

    def __init__(
        self, spec: Evolution, store: Store, lease: Tenure, outranked: Callable[[], bool] = lambda: False
    ) -> None:
        self._spec = spec
        self._store = store
        self._lease = lease
        self._stop = StopCheck(lease, outranked)
        self._folder = f"jobs/{lease.job}/{PART_CHECKPOINTS}"
        self._saved_at = time.monotonic()
        self._latest: dict[int, str] = {}
        """For each part that has checkpoints, the name of the one that this worker last wrote or read."""

    def _load(self, index: int) -> PartProgress | None:
        self._latest[index] = ""
        for name in reversed(self._store.names(f"{self._folder}/{index}")):
            try:
                progress = read_progress(self._store, f"{self._folder}/{index}/{name}")
            except DamagedError as error:
                self._lease.note_lost_work(f"part {index} could not resume from its last checkpoint: {error}")
                continue
            log.info("%s resumes part %d from a checkpoint", self._lease.job, index)
            self._latest[index] = name
            return progress
        return None

    def begin(self, indices: Sequence[int]) -> dict[int, PartProgress]:
        """Start the clock for these parts, and return the progress of those that have a checkpoint."""
        stored = set(self._store.names(self._folder))
        found = (self._load(index) for index in indices if str(index) in stored)
        progress = {part.index: part for part in found if part}
        self._saved_at = time.monotonic()
        return progress

    def _save(self, progress: PartProgress) -> None:
        """Write a checkpoint, and remove the earlier ones but for the one that it follows."""
        folder = f"{self._folder}/{progress.index}"
        name = f"{progress.steps_taken(self._spec.t):024d}-{secrets.token_hex(4)}"
        previous = self._latest.get(progress.index)
        # Another worker that has got further with this part may remove the folder meanwhile.
        with suppress(DamagedError):
            write_progress(self._store, f"{folder}/{name}", progress, self._lease.check_held)
            self._latest[progress.index] = name
            self._lease.note_progress()
            for old in self._store.names(folder):
                if old < name and old != previous:
                    self._store.remove(f"{folder}/{old}")

    def pause(self, progress: Callable[[], list[PartProgress]]) -> None:
        """Save the `progress` if that is due. Raises `Interrupted` if the work is to stop here."""
        reason = self._stop.reason()
        unsaved = time.monotonic() - self._saved_at
        if unsaved > self._spec.checkpoint_seconds or (reason and unsaved > WORTH_SAVING_SECONDS):
            for part in progress():
                self._save(part)
            self._saved_at = time.monotonic()
        if reason:
            raise Interrupted(reason)

    def discard(self, index: int) -> None:
        """Remove the checkpoints of a part that is stored."""
        if self._latest.pop(index, None) is not None:
            with suppress(StoreError):
                self._store.remove(f"{self._folder}/{index}")
