"""The processes that hold one state between them. All make the same calls, in the same order."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar, cast

from weylwalk_worker.backends.arrays import Array

T = TypeVar("T")

DOWN, UP, CHUNK = range(3)
"""Tags: of a halo for the rank below or above, and of a piece of a snapshot's chunk."""


class Parcel(NamedTuple):
    """A contiguous array for, or from, another rank. Those of one tag arrive in their order."""

    array: Array
    rank: int
    tag: int


class Team:
    """This one is a single process."""

    rank, size = 0, 1
    local_rank, local_size = 0, 1
    """The same, on this rank's machine."""
    reads_gpu_memory = False

    def __init__(self) -> None:
        self.sent = Counter[int]()
        """The bytes that this rank has sent, by their tag."""

    def gather(self, task: Callable[[], T]) -> list[T]:
        """What the task gives on each rank. If it raises on any, the first such error is raised on all."""
        return [task()]

    def each(self, task: Callable[[], T]) -> T:
        """The same, where a rank keeps its own result."""
        results: list[T] = []
        self.gather(lambda: results.append(task()))
        return results[0]

    def first(self, task: Callable[[], T]) -> T:
        """Rank 0 alone carries out the task, for all."""
        return cast(T, self.gather(lambda: None if self.rank else task())[0])

    def swap(self, outgoing: Sequence[Parcel], incoming: Sequence[Parcel]) -> None:
        """Send the ones, and fill the others."""
        if outgoing or incoming:
            raise NotImplementedError("a single process has nobody to swap with")

    def prepare_threads(self, setup: Callable[[], object]) -> None:
        """Have each of the team's own threads call `setup` before it next communicates."""

    def all_fail(self) -> bool:
        """For a rank that has failed: whether all the others do so too, within a moment."""
        return True

    def abort(self, status: int) -> None:
        """End every rank at once, whatever it is waiting for."""
        raise SystemExit(status)


ALONE = Team()
