"""Running the generated step kernel: its memory layout, and the order of its rows."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from weylwalk_worker.backends import StencilData, tables
from weylwalk_worker.backends.cpu import simd, stencil_source
from weylwalk_worker.backends.cpu.threads import SITES_PER_THREAD, Threads, aligned_zeros, like

TILE_BYTES = 150_000
PLANE_BYTES = 800_000


def buffer(shape: Sequence[int], dtype: np.dtype, ghost: int) -> np.ndarray:
    """A view (slot, component, x, y, z) of memory in which the components of a row follow each other.

    Each row's first cell starts a cache line. Rows and planes take an odd number of lines, since strides
    that are multiples of a page would put all that a site reads into one cache set.
    """
    slots, components, nx, ny, nz = shape
    lanes = simd.BYTES // dtype.itemsize
    lead = -ghost % lanes
    pitch = (-(-nz // lanes) | 1) * lanes
    plane = (ny * components * pitch // lanes | 1) * lanes
    # The last loads of a row reach past its end.
    memory = aligned_zeros((lead + slots * nx * plane + 2 * lanes,), dtype)[lead:]
    strides = np.array([nx * plane, pitch, plane, components * pitch, 1]) * dtype.itemsize
    return np.lib.stride_tricks.as_strided(memory, shape, strides.tolist())


def _trapezoid(first: int, last: int, slope: int, depth: int, reach: int) -> np.ndarray:
    """Rows first + slope·step .. last − slope·step of each step, in an order that keeps them in the cache."""
    margin = max(0, -slope) * depth
    front, step = np.mgrid[first - margin : last + margin + reach * depth, :depth].reshape(2, -1)
    row = front - reach * step
    inside = (first + slope * step <= row) & (row < last - slope * step)
    return np.stack([step[inside], row[inside]], axis=1)


@lru_cache(maxsize=16)
def _wavefronts(
    spans: tuple[tuple[int, int], ...], depth: int, reach: int, period: int
) -> list[list[np.ndarray]]:
    """Two rounds of schedules, one per thread: a shrinking trapezoid on each span, then the gaps they leave.

    A step runs `reach` rows behind the one before it, which has by then read all that is overwritten.
    """
    cores = [_trapezoid(first, last, reach, depth, reach) for first, last in spans]
    gaps = [_trapezoid(last, last, -reach, depth, reach) for _, last in spans]
    if not period:
        gaps[-1] = np.concatenate([gaps[-1], _trapezoid(spans[0][0], spans[0][0], -reach, depth, reach)])

    def schedule(lines: np.ndarray) -> np.ndarray:
        rows = lines[:, 1] % period if period else lines[:, 1]
        return np.stack([lines[:, 0], rows, rows + 1], axis=1)

    return [list(map(schedule, cores)), list(map(schedule, gaps))]


class Steps:
    def __init__(self, threads: Threads, data: StencilData) -> None:
        self._threads, self._data, state = threads, data, data.buffers[0]
        self._kernel = stencil_source.compiled(tables.terms(data.pattern), state.shape[1])
        (nx, ny, _), (sx, sy) = data.shape, state.strides[2:4]
        starts = (array[..., data.ghost :].ctypes.data for array in data.buffers)
        ahead = 2 * sx if nx > 1 else 2 * sy if ny > 1 else 0
        self._frame = (*starts, *state.strides, *data.shape, data.ghost * data.periodic, ahead)
        factors, survival, field = (
            (0, 0) if table is None else (table.ctypes.data, table.shape[-1] * table.itemsize)
            for table in (data.factors, data.survival, data.field)
        )
        self._tables = (data.coefficients.ctypes.data, factors[0], survival[0], factors[1], *field)
        self._row_bytes, self._cost = len(state) * sy, len(state) * data.pattern.sum() / 16

    def _run(self, t: int, boxes: np.ndarray, schedule: np.ndarray) -> np.ndarray:
        data, lost = self._data, np.zeros(len(schedule))
        rest = (t, data.nonlinearity, like(data.buffers[0].dtype))
        self._kernel(self._frame, self._tables, data.sources, boxes, schedule, lost, *rest)
        return lost

    def advance(self, t: int, boxes: np.ndarray) -> np.ndarray:
        """What each step absorbed is summed in an order that does not depend on where a run was paused."""
        nx, ny, _ = self._data.shape
        if nx == 1 and ny > 1 and ny * self._row_bytes > PLANE_BYTES:
            return self._by_wavefronts(t, boxes)
        return self._step_by_step(t, boxes)

    def _step_by_step(self, t: int, boxes: np.ndarray) -> np.ndarray:
        threads, (nx, ny, _) = self._threads, self._data.shape
        tile = max(4, TILE_BYTES // self._row_bytes) if nx > 1 else ny
        firsts = boxes[..., 0].min(axis=1)
        extents = boxes[..., 1].max(axis=1) - firsts
        work = extents.prod(axis=1) * self._cost
        small = int((work < 2 * SITES_PER_THREAD).sum()) if threads.count > 1 else len(boxes)
        steps, rows = np.mgrid[: max(1, small), :ny:tile].reshape(2, -1)
        schedule, tiles = np.stack([steps, rows, rows + tile], axis=1), -(-ny // tile)
        lost = [*self._run(t, boxes, schedule[: small * tiles]).reshape(small, tiles).sum(axis=1)]
        for step in range(small, len(boxes)):
            axis = next((a for a in range(2) if extents[step, a] >= 2 * threads.count), 2)
            first, parts = firsts[step, axis], []
            for start, stop in threads.split(int(extents[step, axis]), work[step]):
                part = boxes[step : step + 1].copy()
                part[:, :, axis] = np.minimum(np.maximum(part[:, :, axis], first + start), first + stop)
                parts.append((t + step, part, schedule[:tiles]))
            lost.append(np.sum(threads.run(self._run, parts)))
        return np.array(lost)

    def _by_wavefronts(self, t: int, boxes: np.ndarray) -> np.ndarray:
        """In two dimensions, several steps follow each other down the rows in one sweep through memory."""
        data, ny, lost = self._data, self._data.shape[1], []
        reach, done = max(1, int(np.abs(data.sources[..., 2]).max())), 0
        deepest = min(16, max(6, PLANE_BYTES // (2 * reach * self._row_bytes) - 3))
        while done < len(boxes):
            widest = boxes[done : done + deepest][-1]
            first, last = int(widest[:, 1, 0].min()), int(widest[:, 1, 1].max())
            depth = max(1, min(deepest, len(boxes) - done, (last - first) // (2 * reach)))
            work = (last - first) * np.ptp(widest[:, 2]) * self._cost * depth / 2
            spans = self._threads.split(last - first, work, (last - first) // (2 * reach * depth))
            moved = tuple((first + start, first + stop) for start, stop in spans)
            by_row = np.zeros((depth, ny if data.survival is not None else 0))
            for schedules in _wavefronts(moved, depth, reach, ny * data.periodic):
                parts = [(t + done, boxes[done:], schedule) for schedule in schedules]
                for schedule, losses in zip(schedules, self._threads.run(self._run, parts), strict=True):
                    if by_row.size:
                        by_row[*schedule[losses != 0, :2].T] = losses[losses != 0]
            lost += by_row.sum(axis=1).tolist()
            done += depth
        return np.array(lost)
