"""The parts of an ensemble, as workers store them, and reading across them.

A part is a box of consecutive members. Its group has their series, each in one chunk of the size that the
whole result will have, and for each of its points the average of the members' rows. If it has all the
realisations of its points, their distributions are final, and they too are chunks of the result.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial, reduce
from operator import add

import numpy as np

from weylwalk.analysis.averages import Average
from weylwalk.model.lattice import Cells, shape_of
from weylwalk.model.outputs import Outputs, Variable
from weylwalk.store.base import Store
from weylwalk.store.group import Array, Group, write_group
from weylwalk.support.tables import Keys

FLOAT = np.dtype(float)
_MEAN, _SQUARES = "_mean", "_squares"
_CHUNK_NUMBERS = 2**17
_CACHED_BYTES = 2**26
_MAX_FINAL = 8
_MAX_FINAL_NUMBERS = 2**23
"""More distributions would make too many files, and larger ones too large a chunk."""


@dataclass(frozen=True)
class Part:
    """`cells` is its place among the members, in tiles of the shape `tile`.

    `series` is (point, realisation, column), or None if only the mean is kept.
    The `average` is (point, column).
    """

    index: int
    cells: Cells
    tile: tuple[int, ...]
    series: np.ndarray | None
    average: Average


def _chunk_columns(columns: int, points: int) -> int:
    return -(-columns // -(-columns * points // _CHUNK_NUMBERS))


def final_name(variable: Variable, *, error: bool) -> str:
    return f"_{'error' if error else 'mean'}_{variable.start}"


def _final_arrays(outputs: Outputs, part: Part) -> dict[str, Array]:
    *tile, realisations = part.tile
    few = len(outputs.distributions) <= _MAX_FINAL and outputs.columns * math.prod(tile) <= _MAX_FINAL_NUMBERS
    if realisations < outputs.ensemble.realisations or not few:
        return {}
    arrays, average = {}, part.average
    for error, rows in enumerate([average.mean, average.error] if realisations > 1 else [average.mean]):
        for variable in (own for own in outputs.distributions.values() if all(own.shape)):
            values = variable.of(rows.reshape(*shape_of(part.cells[:-1]), -1))
            dimensions = (*outputs.ensemble.over, *variable.dimensions)
            arrays[final_name(variable, error=bool(error))] = Array(
                dimensions, values.shape, (*tile, *variable.shape), FLOAT, values.__getitem__
            )
    return arrays


def _members_array(outputs: Outputs, variable: Variable, tile: Sequence[int], rows: np.ndarray) -> Array:
    values, dimensions = variable.of(rows), (*outputs.ensemble.dimensions, *variable.dimensions)
    return Array(dimensions, values.shape, (*tile, *variable.shape), FLOAT, values.__getitem__)


def write_part(store: Store, prefix: str, outputs: Outputs, part: Part) -> Keys:
    average, arrays = part.average, _final_arrays(outputs, part)
    columns = outputs.series_columns if arrays else outputs.columns
    if part.series is not None:
        rows = part.series.reshape(*shape_of(part.cells), -1)
        arrays |= {
            name: _members_array(outputs, own, part.tile, rows) for name, own in outputs.series.items()
        }
    sums = {_MEAN: average.mean} | ({_SQUARES: average.squares} if average.count > 1 else {})
    for name, values in sums.items():
        shape, chunks = (len(values), columns), (len(values), _chunk_columns(columns, len(values)))
        arrays[name] = Array(("point", "column"), shape, chunks, FLOAT, values.__getitem__)
    place = {"index": part.index, "cells": [[span.start, span.stop] for span in part.cells]}
    entry = write_group(store, prefix, arrays, {"format": "weylwalk-ensemble-part", **place}, bare=True)
    return {**entry, **place, "kind": "part", "t": outputs.spec.t}


def _overlaps(boxes: np.ndarray, cells: Cells) -> Iterator[tuple[int, Cells, Cells]]:
    """Each of the boxes (box, axis, 2) that meets `cells`, and their common cells in it and in `cells`."""
    wanted = np.array([[span.start, span.stop] for span in cells], int).reshape(-1, 2)
    first, last = np.maximum(boxes[..., 0], wanted[:, 0]), np.minimum(boxes[..., 1], wanted[:, 1])
    for n in np.flatnonzero((first < last).all(axis=1)).tolist():
        inside, within = (
            tuple(map(slice, (first[n] - corner).tolist(), (last[n] - corner).tolist()))
            for corner in (boxes[n, :, 0], wanted[:, 0])
        )
        yield n, inside, within


class Parts:
    """Those that there are, of which there must be one. What the others would hold reads as NaN."""

    def __init__(self, outputs: Outputs, items: Sequence[Keys], open_item: Callable[[Keys], Group]) -> None:
        self.outputs, self.items = outputs, sorted(items, key=lambda item: item["index"])
        self.group = cache(lambda n: open_item(self.items[n]))
        self.boxes = np.array([item["cells"] for item in self.items])
        sharing: dict[bytes, list[int]] = {}
        for n, box in enumerate(self.boxes):
            sharing.setdefault(box[:-1].tobytes(), []).append(n)
        self._sharing = list(sharing.values())
        """The parts that have the same points, and differ in their realisations."""
        self._points = self.boxes[[same[0] for same in self._sharing], :-1]
        chunk = min(_CHUNK_NUMBERS, outputs.columns * int(np.ptp(self._points, axis=2).prod(axis=1).max()))
        self._merged = lru_cache(_CACHED_BYTES // (16 * chunk))(self._merge)

    def members(self, variable: Variable, cells: Cells) -> np.ndarray:
        axes, values = self.boxes.shape[1], np.full(shape_of(cells), np.nan)
        for n, inside, within in _overlaps(self.boxes, cells[:axes]):
            values[within] = self.group(n).read(variable.name, (*inside, *cells[axes:]))
        return values

    def counts(self, cells: Cells) -> np.ndarray:
        """The realisations at each point."""
        counts = np.zeros(shape_of(cells), int)
        for n, _, within in _overlaps(self.boxes[:, :-1], cells):
            counts[within] += np.ptp(self.boxes[n, -1])
        return counts

    def _average(self, start: int, stop: int, n: int) -> Average:
        group, cells = self.group(n), (slice(None), slice(start, stop))
        mean = group.read(_MEAN, cells)
        squares = group.read(_SQUARES, cells) if _SQUARES in group else np.zeros_like(mean)
        return Average(int(np.ptp(self.boxes[n, -1])), mean, squares)

    def _merge(self, which: int, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """In the order of the parts, so that the rounding does not depend on who computed what."""
        total = reduce(add, map(partial(self._average, start, stop), self._sharing[which]))
        return total.mean, total.error

    def _from_sums(self, which: int, columns: range, error: bool) -> np.ndarray:
        """(point, column)."""
        points, stored = self.group(self._sharing[which][0]).shape(_MEAN)
        first, last, step = columns.start, columns.stop, _chunk_columns(stored, points)
        return np.hstack(
            [
                self._merged(which, start, start + step)[error][:, max(0, first - start) : last - start]
                for start in range(first - first % step, last, step)
            ]
        )

    def average(self, variable: Variable, cells: Cells, *, error: bool) -> np.ndarray:
        """The mean over realisations, or its standard error."""
        axes, values = self._points.shape[1], np.full(shape_of(cells), np.nan)
        row, rows = math.prod(variable.shape[1:]), cells[axes]
        columns = range(variable.start + row * rows.start, variable.start + row * rows.stop)
        for which, inside, within in _overlaps(self._points, cells[:axes]):
            group, name = self.group(self._sharing[which][0]), final_name(variable, error=error)
            if final_name(variable, error=False) not in group:
                shape = *np.ptp(self._points[which], axis=1), -1, *variable.shape[1:]
                values[within] = self._from_sums(which, columns, error).reshape(shape)[
                    *inside, :, *cells[axes + 1 :]
                ]
            elif name in group:
                values[within] = group.read(name, (*inside, *cells[axes:]))
        return values
