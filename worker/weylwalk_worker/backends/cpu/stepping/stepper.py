"""Stepping and observing on the CPU: memory, the order of sweeps, and their shares for each thread."""

from collections.abc import Callable, Sequence

import numpy as np

from weylwalk.model.formulas.evaluation import Leaves, evaluate
from weylwalk.model.formulas.graph import Expr
from weylwalk_worker.backends.arrays import strides
from weylwalk_worker.backends.cpu.stepping import sweeps
from weylwalk_worker.backends.cpu.stepping.compiling import compiled, lanes_for
from weylwalk_worker.backends.cpu.stepping.records import CALL, LOOK, PART, SHOP
from weylwalk_worker.backends.cpu.stepping.tiling import MAX_LANES, SLIDE, choose_tiling
from weylwalk_worker.backends.cpu.threads import Threads, aligned_zeros
from weylwalk_worker.backends.stepping import Course, Loaded, Look, Patch, T
from weylwalk_worker.engine.ring import Extent

UPDATES_PER_AMPLITUDE = 1 / 8
"""What a step of one amplitude counts for, as `Threads` weighs work."""


def _records(dtype: np.dtype, length: int = 1, /, **fields: np.ndarray | int) -> np.ndarray:
    records = np.zeros(length, dtype)
    for name, values in fields.items():
        records[name] = values
    return records


def _rows(array: np.ndarray | None) -> np.ndarray | int:
    """The address of each row."""
    return 0 if array is None else array.ctypes.data + array.strides[0] * np.arange(len(array))


def _combined(tallies: np.ndarray, sums: int) -> np.ndarray:
    """Over the threads, which are the first axis."""
    return np.concatenate([np.sum(tallies, axis=0)[..., :sums], np.max(tallies, axis=0)[..., sums:]], axis=-1)


class _Caller:
    """One thread's argument for a row function, and all that it points to."""

    def __init__(self, loaded: Loaded, cells: int, depth: int = 1) -> None:
        self._loaded, self._function = loaded, compiled(loaded.kernel, loaded.dtype)
        room = cells + (SLIDE * depth + 1) * MAX_LANES
        self._work, self._density = aligned_zeros((loaded.kernel.wires, room), loaded.dtype), np.zeros(cells)
        arrays = dict(
            zip(
                ("numbers", "wide_numbers", "tables", "wide_tables"),
                loaded.numbers + loaded.tables,
                strict=True,
            )
        )
        arrays |= {"work": self._work, "target": self._density}
        self.calls = _records(CALL, function=self._function.address, vectors=cells // lanes_for(loaded.dtype))
        self.calls[["nx", "ny", "nz", "steps", "depth"]] = (*loaded.shape, 1, 1)
        self.calls[list(arrays)] = tuple(array.ctypes.data for array in arrays.values())


def _look_records(look: Look, array: np.ndarray) -> np.ndarray:
    patch, (pitch, x_pitch, y_pitch, cell) = look.patch, strides(array)
    records = _records(LOOK, len(look.steps), step=look.steps, source=array.ctypes.data + look.wire * pitch)
    same = ["pitch", "x_pitch", "y_pitch", "cell_bytes", "nx", "ny", "nz", "i1", "rows", "cells"]
    records[same] = (pitch, x_pitch, y_pitch, cell, *array.shape[1:], *patch.shape)
    records["i"], records["j"], records["k"] = look.shifts.T
    records["itinerary"], records["per_step"] = _rows(patch.course.itinerary), _rows(patch.course.per_step)
    for name in ("tallies", "xz", "xy", "yz"):
        records[name] = _rows(getattr(patch, name))
    return records


def _observe(threads: Threads, patch: Patch, row: int, look: np.ndarray) -> None:
    """Threads share the planes. What each adds up over them is its own, until all are done."""
    spans = threads.split(patch.shape[0], np.prod(patch.shape) * patch.probe.kernel.wires / 2)
    parts, callers = np.repeat(look, len(spans)), [_Caller(patch.probe, sweeps.PROBE_CELLS) for _ in spans]
    # The spare columns keep threads out of each other's cache lines.
    tallies = np.zeros((len(spans), patch.tallies.shape[1] + 8))
    yz = None if patch.yz is None else np.zeros((len(spans), *patch.yz.shape[1:]))
    parts["i0"], parts["i1"] = np.transpose(spans)
    parts["tallies"], parts["yz"] = _rows(tallies), _rows(yz)
    threads.run(sweeps.observe, [(caller.calls, part) for caller, part in zip(callers, parts, strict=True)])
    patch.tallies[row] = _combined(tallies[:, :-8], len(patch.probe.kernel.sums))
    if patch.yz is not None and yz is not None:
        yz.sum(axis=0, out=patch.yz[row])


class CpuStepper:
    first_plane = 0

    def __init__(self, threads: Threads, step: Loaded) -> None:
        self._threads, self._step, (nx, ny, nz) = threads, step, step.shape
        self._tiling = choose_tiling(step.kernel, step.shape, step.dtype, threads.count)
        self.array = aligned_zeros((nx, ny, step.kernel.wires, nz), step.dtype).transpose(2, 0, 1, 3)
        self._shops: list[tuple[np.ndarray, _Caller, list[np.ndarray]]] = []

    def _shop(self, thread: int, course: Course, tallies: np.ndarray) -> tuple[np.void, np.ndarray]:
        """A thread's `SHOP` and `CALL`. Its memory is made on first use, and mapped as it is touched."""
        step, tiling = self._step, self._tiling
        while len(self._shops) <= thread:
            memory = {name: aligned_zeros((size,), np.uint8) for name, size in tiling.buffers().items()}
            shop = _records(SHOP, **{name: array.ctypes.data for name, array in memory.items()})
            shop[["state", "wires", "cell_bytes"]] = (
                self.array.ctypes.data,
                step.kernel.wires,
                step.dtype.itemsize,
            )
            shop[["lanes", "reach_x", "reach_y", "reach_z"]] = (lanes_for(step.dtype), *step.kernel.reach)
            shop[["rows", "cells", "x_bytes", "y_bytes"]] = (
                tiling.rows,
                tiling.cells,
                *map(tiling.line_bytes, (0, 1)),
            )
            self._shops.append(
                (shop, _Caller(step, tiling.lead + tiling.cells, tiling.depth), list(memory.values()))
            )
        shop, caller, _ = self._shops[thread]
        for name, array in (
            ("itinerary", course.itinerary),
            ("per_step", course.per_step),
            ("tallies", tallies),
        ):
            shop[name], shop[f"{name}_pitch"] = array.ctypes.data, array.shape[1] * array.itemsize
        return shop[0], caller.calls

    def _sweeps(self, extent: Extent, stops: np.ndarray) -> np.ndarray:
        """The steps between two stops are shared evenly among the fewest sweeps."""
        ends = np.union1d(stops, [0])
        lengths = np.diff(ends)
        counts = -(-lengths // self._tiling.depth)
        stretch = np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(stretch)) - (np.cumsum(counts) - counts)[stretch]
        first, last = (ends[stretch] + lengths[stretch] * n // counts[stretch] for n in (within, within + 1))
        parts = _records(PART, len(first), step=first, depth=last - first)
        cells = extent.after(last)
        parts["i1"], parts["rows"], parts["k1"] = np.minimum(cells, self._step.shape).T
        parts["round_x"], parts["round_y"], parts["round_z"] = (cells > self._step.shape).T
        return parts

    def _shares(self, whole: np.ndarray, work: float) -> np.ndarray:
        """One sweep, cut across x; or across z, where that keeps more threads busy."""
        planes, cells, depth = (int(whole[name][0]) for name in ("i1", "k1", "depth"))
        halo, _, lead = (2 * depth * reach for reach in self._step.kernel.reach)
        across_x = self._threads.split(planes, work, planes // max(1, halo))
        across_z = self._threads.split(cells, work, cells // max(4 * MAX_LANES, lead))
        spans, names = (
            (across_x, ("i0", "i1")) if len(across_x) >= len(across_z) else (across_z, ("k0", "k1"))
        )
        parts = np.repeat(whole, len(spans))
        parts[names[0]], parts[names[1]] = np.transpose(spans)
        return parts

    def advance(self, course: Course, extent: Extent, looks: Sequence[Look]) -> np.ndarray:
        threads, kernel = self._threads, self._step.kernel
        tallies = np.zeros((threads.count, len(course.itinerary), len(kernel.tallies)))
        shops = [self._shop(0, course, tallies[0])]
        records = np.concatenate([np.zeros(0, LOOK), *(_look_records(look, self.array) for look in looks)])
        parts = self._sweeps(extent, np.append(records["step"], len(course.itinerary)))
        work = parts["i1"] * parts["rows"] * parts["k1"] * (kernel.wires * UPDATES_PER_AMPLITUDE)
        small = int(np.logical_and.accumulate(~threads.worth_sharing(work * self._tiling.depth)).sum())
        done = int(parts["depth"][:small].sum())

        def observe_after(step: int) -> None:
            first = 0
            for look in looks:
                for row in np.flatnonzero(look.steps == step).tolist():
                    _observe(threads, look.patch, row, records[first + row :][:1])
                first += len(look.steps)

        observe_after(0)
        if small:
            early = records[(records["step"] > 0) & (records["step"] <= done)]
            probe = _Caller(looks[0].patch.probe, sweeps.PROBE_CELLS) if looks else self._shops[0][1]
            sweeps.alone(
                *shops[0], parts[:small], probe.calls, early[np.argsort(early["step"], kind="stable")]
            )
        for n in range(small, len(parts)):
            shares = self._shares(parts[n : n + 1], work[n] * parts["depth"][n])
            shops += [
                self._shop(thread, course, tallies[thread]) for thread in range(len(shops), len(shares))
            ]
            tasks = [(*shop, share) for shop, share in zip(shops, shares, strict=False)]
            threads.run(sweeps.save_borders, [(shop, calls[0], share) for shop, calls, share in tasks])
            threads.run(sweeps.sweep, tasks)
            observe_after(int(parts["step"][n] + parts["depth"][n]))
        return _combined(tallies[: len(shops)], len(kernel.sums))


class CpuStepping:
    padding = MAX_LANES

    def __init__(self, threads: Threads) -> None:
        self._threads = threads

    def tabulate(self, formulas: Sequence[Expr], leaves: Leaves, shape: tuple[int, ...]) -> list[np.ndarray]:
        return [np.broadcast_to(values, shape) for values in evaluate(formulas, leaves)]

    def stepper(self, step: Loaded) -> CpuStepper:
        return CpuStepper(self._threads, step)

    def side_by_side(self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        return self._threads.side_by_side(tasks)

    def look(self, patch: Patch, array: np.ndarray) -> None:
        whole = Look(patch, 0, np.zeros(1, int), np.zeros((1, 3), int))
        _observe(self._threads, patch, 0, _look_records(whole, array))
