"""Computing parts: their blocks side by side on a CPU's threads, or together on a GPU."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import groupby, islice
from typing import Protocol, TypeVar

import numpy as np

from weylwalk.errors import InputError
from weylwalk.model.lattice import Cells, shape_of, tiles
from weylwalk.store.part_progress import BlockProgress, PartProgress
from weylwalk.store.parts import Part
from weylwalk_worker.methods.base import Setting
from weylwalk_worker.methods.ensembles.division import LANES, Division
from weylwalk_worker.methods.ensembles.flocking import Flocking, MemberRun, Spoilt
from weylwalk_worker.methods.ensembles.singly import rows_one_by_one
from weylwalk_worker.methods.ensembles.sums import MemberBlock, PartSums

T = TypeVar("T")
U = TypeVar("U")

GPU_BYTES = 2**29
"""The memory of the blocks that make one flock on a GPU."""
GPU_PARTS = 32
PAUSE_SECONDS = 0.5


class Checkpoints(Protocol):
    """Where the progress of long parts is kept."""

    def begin(self, indices: Sequence[int]) -> dict[int, PartProgress]:
        """The progress of those of these parts that have a checkpoint."""

    def pause(self, progress: Callable[[], list[PartProgress]]) -> None:
        """Called a few times a second. It may save the `progress`, and may raise, to stop the work."""


class Computer:
    """Computes the parts of an ensemble. `cells` has the place of each, for tiles of the shape `tile`."""

    def __init__(
        self,
        setting: Setting,
        division: Division,
        tile: tuple[int, ...],
        checkpoints: Checkpoints | None = None,
    ) -> None:
        self._setting = setting
        self._division = division
        self._tile = tile
        self._checkpoints = checkpoints
        self.outputs, self._ensemble = division.outputs, division.outputs.ensemble
        self.cells = list(tiles(self._ensemble.shape, tile))
        self._flocks, self._gpu = division.flocks(setting.backend.name), setting.backend.name == "gpu"

    @cached_property
    def _flocking(self) -> Flocking:
        return Flocking(self._setting, self.outputs)

    @property
    def width(self) -> int:
        """How many parts keep the device busy."""
        if not self._flocks:
            return 1
        threads, blocks = self._setting.backend.width, len(self._blocks_of(self._tile))
        # As few as leave no thread idle, unless the idle ones hardly matter.
        enough = min(threads // math.gcd(threads, blocks), -(-4 * threads // blocks))
        return GPU_PARTS if self._gpu else enough

    def _blocks_of(self, shape: Sequence[int]) -> list[Cells]:
        """As (point, realisation). They are of nearly equal size, and if they are few, a power of two."""
        *points, realisations = shape
        count = -(-(members := math.prod(shape)) // self._division.block)
        count = count if count > 64 else 1 << (count - 1).bit_length()
        size = min(self._division.block, -(-members // (count * LANES)) * LANES)
        return list(
            tiles((math.prod(points), realisations), (max(1, size // realisations), min(size, realisations)))
        )

    def _blocks(self, part: int, progress: PartProgress | None) -> Iterator[MemberBlock]:
        """The blocks of a part that are yet to be added to its sums."""
        sums = PartSums(self.outputs, part, self.cells[part], self._tile)
        shape = shape_of(self.cells[part])
        places = {cells[0].start * shape[-1] + cells[1].start: cells for cells in self._blocks_of(shape)}
        if progress and progress.tile == self._tile and progress.finished in places:
            sums.resume(progress)
        offset = np.ravel_multi_index([span.start for span in self.cells[part]], self._ensemble.shape)
        for first, cells in places.items():
            if first >= sums.finished:
                members = offset + first + np.arange(math.prod(shape_of(cells)))
                yield MemberBlock(sums, cells, first, members)

    def _pause(
        self, current: Sequence[MemberBlock], under_way: Callable[[], list[BlockProgress]] | None
    ) -> None:
        """`under_way` gives the progress of each of the blocks, if they have begun."""

        def progress() -> list[PartProgress]:
            parts: dict[PartSums, dict[int, BlockProgress]] = {block.sums: {} for block in current}
            for block, own in zip(current, under_way() if under_way else (), strict=False):
                parts[block.sums][block.first] = own
            return [sums.progress(blocks) for sums, blocks in parts.items() if sums.finished or blocks]

        if self._checkpoints:
            self._checkpoints.pause(progress)

    def _rows_one_by_one(self, block: MemberBlock) -> np.ndarray:
        def pause(progress: Callable[[], BlockProgress]) -> None:
            self._setting.pulse()
            self._pause([block], lambda: [progress()])

        resumed = block.resumed(together=False)
        return rows_one_by_one(self._setting, self.outputs, block.members.tolist(), pause, resumed)

    def _start_run(self, blocks: Sequence[MemberBlock]) -> MemberRun:
        resumed = [progress for block in blocks if (progress := block.resumed(together=True))]
        run = MemberRun(self._flocking, np.concatenate([block.members for block in blocks]), resumed)
        run.advance(PAUSE_SECONDS)
        return run

    def _rows_together(self, current: Sequence[MemberBlock]) -> list[np.ndarray]:
        """Each block is a run of its own on a CPU. On a GPU, neighbours that start at one time are one."""

        def start_time(block: MemberBlock) -> int | None:
            progress = block.resumed(together=True)
            return progress.state.t if progress else None

        def each(task: Callable[[T], U], subjects: Sequence[T]) -> list[U]:
            return list(map(task, subjects)) if self._gpu else self._setting.backend.each(task, subjects)

        if self._gpu:
            groups = [list(blocks) for _, blocks in groupby(current, start_time)]
        else:
            groups = [[block] for block in current]
        counts = [[len(block.members) for block in blocks] for blocks in groups]
        runs = each(self._start_run, groups)

        def under_way() -> list[BlockProgress]:
            pairs = zip(runs, counts, strict=True)
            return [progress for run, own in pairs for progress in run.progress(own)]

        while unfinished := [run for run in runs if not run.finished]:
            self._pause(current, under_way)
            each(lambda run: run.advance(PAUSE_SECONDS), unfinished)
        pairs = zip(runs, counts, strict=True)
        return [rows for run, own in pairs for rows in np.split(run.rows, np.cumsum(own[:-1], dtype=int))]

    def _rows(self, current: Sequence[MemberBlock]) -> list[np.ndarray]:
        """What the members of each block record, as (member, column)."""
        if not self._flocks:
            return list(map(self._rows_one_by_one, current))
        try:
            return self._rows_together(current)
        except Spoilt as spoilt:
            rows_one_by_one(self._setting, self.outputs, [spoilt.member], lambda _: self._pause([], None))
            label = self._ensemble.label(spoilt.member)
            raise InputError(
                f"{label}: a formula is at the very edge of the values that it may take"
            ) from None

    def _blocks_at_once(self) -> int:
        """How many blocks are computed at once."""
        if not self._flocks:
            return 1
        if self._gpu:
            return max(1, int(GPU_BYTES // (self._division.block * self._division.memory)))
        return self._setting.backend.width

    def parts(self, indices: Sequence[int]) -> Iterator[Part]:
        """Compute these parts, from their checkpoints if they have any, and yield each as it is finished."""
        progress = self._checkpoints.begin(indices) if self._checkpoints else {}
        blocks = (block for part in indices for block in self._blocks(part, progress.pop(part, None)))
        while current := list(islice(blocks, self._blocks_at_once())):
            self._pause(current, None)
            for block, rows in zip(current, self._rows(current), strict=True):
                block.sums.add(block.cells, rows)
                if block.sums.finished == block.sums.size:
                    yield block.sums.part()
