"""Computing parts: their blocks side by side on a CPU's threads, or together on a GPU."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import groupby, islice

import numpy as np

from weylwalk.analysis.averages import Average
from weylwalk.errors import InputError
from weylwalk.model.lattice import Cells, shape_of, tiles
from weylwalk.store.parts import Part
from weylwalk_worker.methods.base import Setting
from weylwalk_worker.methods.ensembles.division import LANES, Division
from weylwalk_worker.methods.ensembles.flocking import Flocking, Spoilt
from weylwalk_worker.methods.ensembles.singly import row_of

GPU_BYTES = 2**29
"""The memory of the blocks that make one flock on a GPU."""
GPU_PARTS = 32


class Computer:
    """`cells` has the place of each part, for tiles of the shape `tile`."""

    def __init__(self, setting: Setting, division: Division, tile: tuple[int, ...]) -> None:
        self._setting, self._division, self._tile = setting, division, tile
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

    def _blocks(self, part: int) -> Iterator[tuple[int, Cells, np.ndarray]]:
        """The part's index, a block's cells in it, and that block's members."""
        shape = shape_of(self.cells[part])
        first = np.ravel_multi_index([span.start for span in self.cells[part]], self._ensemble.shape)
        for cells in self._blocks_of(shape):
            start = first + cells[0].start * shape[-1] + cells[1].start
            yield part, cells, np.arange(start, start + math.prod(shape_of(cells)))

    def _rows(self, blocks: Sequence[np.ndarray]) -> list[np.ndarray]:
        setting, outputs = self._setting, self.outputs
        if not self._flocks:
            return [
                np.array([row_of(setting, outputs, member) for member in block.tolist()]) for block in blocks
            ]
        try:
            if not self._gpu:
                return setting.backend.each(self._flocking.rows, blocks)
            return np.split(
                self._flocking.rows(np.concatenate(blocks)), np.cumsum(list(map(len, blocks[:-1])))
            )
        except Spoilt as spoilt:
            row_of(setting, outputs, spoilt.member)
            label = self._ensemble.label(spoilt.member)
            raise InputError(
                f"{label}: a formula is at the very edge of the values that it may take"
            ) from None

    def _computed(self, parts: Sequence[int]) -> Iterator[tuple[int, Cells, np.ndarray]]:
        """As `_blocks`, with rows (point, realisation, column) in place of the members."""
        division, blocks = self._division, (block for part in parts for block in self._blocks(part))
        count = (
            int(GPU_BYTES // (division.block * division.memory)) if self._gpu else self._setting.backend.width
        )
        while wave := list(islice(blocks, max(1, count * self._flocks))):
            for (part, cells, _), rows in zip(
                wave, self._rows([members for *_, members in wave]), strict=True
            ):
                yield part, cells, rows.reshape(*shape_of(cells), -1)

    def _gathered(self, index: int, blocks: Iterator[tuple[int, Cells, np.ndarray]]) -> Part:
        *points, count = shape_of(self.cells[index])
        columns, kept = self.outputs.series_columns, self._ensemble.keep == "members"
        series = np.empty((math.prod(points), count, columns)) if kept else None
        mean = np.empty((math.prod(points), self.outputs.columns))
        squares = np.empty((len(mean), mean.shape[1] if count > 1 else 1))
        for _, (chosen, realisations), rows in blocks:
            average = Average.of(rows)
            if realisations.start:
                average = Average(realisations.start, mean[chosen], squares[chosen]) + average
            mean[chosen], squares[chosen] = average.mean, average.squares
            if series is not None:
                series[chosen, realisations] = rows[..., :columns]
        return Part(index, self.cells[index], self._tile, series, Average(count, mean, squares))

    def parts(self, indices: Sequence[int]) -> Iterator[Part]:
        for index, blocks in groupby(self._computed(indices), key=lambda block: block[0]):
            yield self._gathered(index, blocks)
