"""Adding up the blocks of members that make a part of an ensemble."""

import math
from dataclasses import dataclass

import numpy as np

from weylwalk.analysis.averages import Average
from weylwalk.model.lattice import Cells, shape_of
from weylwalk.model.outputs import Outputs
from weylwalk.store.part_progress import BlockProgress, PartProgress
from weylwalk.store.parts import Part


class PartSums:
    """The series and the averages of one part, as its blocks are added in their order.

    `finished` counts the members that are in. `resumable` has the blocks that a checkpoint left under way,
    by the number of their first member within the part.
    """

    def __init__(self, outputs: Outputs, index: int, cells: Cells, tile: tuple[int, ...]) -> None:
        self.index = index
        self._cells = cells
        self._tile = tile
        *points, self._realisations = shape_of(cells)
        self.size = math.prod(points) * self._realisations
        self.finished = 0
        self.resumable: dict[int, BlockProgress] = {}
        self._arrays = {
            "mean": np.zeros((math.prod(points), outputs.columns)),
            "squares": np.zeros((math.prod(points), outputs.columns if self._realisations > 1 else 1)),
        }
        if outputs.ensemble.keep == "members":
            self._arrays["series"] = np.zeros((math.prod(points), self._realisations, outputs.series_columns))

    def resume(self, progress: PartProgress) -> None:
        """Go on from a checkpoint."""
        self.finished = progress.finished
        self.resumable = dict(progress.blocks)
        if progress.finished:
            self._arrays = dict(progress.sums)

    def add(self, cells: Cells, rows: np.ndarray) -> None:
        """Add the block at `cells` (point, realisation), whose members have recorded these rows."""
        points, realisations = cells
        rows = rows.reshape(*shape_of(cells), -1)
        mean = self._arrays["mean"]
        squares = self._arrays["squares"]
        average = Average.of(rows)
        if realisations.start:
            average = Average(realisations.start, mean[points], squares[points]) + average
        mean[points] = average.mean
        squares[points] = average.squares
        if (series := self._arrays.get("series")) is not None:
            series[points, realisations] = rows[:, :, : series.shape[-1]]
        self.resumable.pop(self.finished, None)
        self.finished += math.prod(shape_of(cells))

    def progress(self, blocks: dict[int, BlockProgress]) -> PartProgress:
        """A checkpoint, given the `blocks` that are under way."""
        sums = self._arrays if self.finished else {}
        return PartProgress(self.index, self._tile, self.finished, sums, self.resumable | blocks)

    def part(self) -> Part:
        """The finished part."""
        average = Average(self._realisations, self._arrays["mean"], self._arrays["squares"])
        return Part(self.index, self._cells, self._tile, self._arrays.get("series"), average)


@dataclass(frozen=True)
class MemberBlock:
    """Members that are averaged at once. They lie at `cells` of their part, from its member `first` on."""

    sums: PartSums
    cells: Cells
    first: int
    members: np.ndarray

    def resumed(self, *, together: bool) -> BlockProgress | None:
        """Its progress in a checkpoint, if that was made by stepping these members in the same way."""
        progress = self.sums.resumable.get(self.first)
        if progress and progress.count == len(self.members) and progress.together == together:
            return progress
        return None
