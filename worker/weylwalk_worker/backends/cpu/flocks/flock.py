"""A flock on one thread. Each group of members takes a whole tour before the next begins."""

import math
from dataclasses import dataclass
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import DTypeLike

from weylwalk_worker.backends.cpu import simd
from weylwalk_worker.backends.cpu.flocks.emitter import CALL, group_module
from weylwalk_worker.backends.cpu.stepping.compiling import RowFunction, compile_module, lanes_for, listed
from weylwalk_worker.backends.cpu.threads import aligned_zeros
from weylwalk_worker.backends.flocks import Findings, Tour, moments
from weylwalk_worker.backends.stepping import Loaded
from weylwalk_worker.engine.kernel import Kernel, Triple

MAX_DEPTH = 4
MAX_NODES = 120
"""In all the steps of one sweep. With more, they would not fit the registers."""
_SWEEP, _PROBE, _KEEPING_PROBE = range(3)


@lru_cache(maxsize=256)
def _compiled(kernel: Kernel, dtype: np.dtype, wires: int, depth: int = 1) -> RowFunction:
    return compile_module(
        group_module(kernel, dtype == np.complex128, lanes_for(dtype), wires, depth), kernel
    )


def listed_sweep(kernel: Kernel, dtype: np.dtype) -> str:
    return listed(kernel, group_module(kernel, dtype == np.complex128, lanes_for(dtype), kernel.wires, 1))


def deepest(kernel: Kernel) -> int:
    return max(1, min(MAX_DEPTH, MAX_NODES // len(kernel.nodes)))


@simd.kernel
def _play(calls: np.ndarray, kinds: np.ndarray, bases: np.ndarray, pitches: np.ndarray, groups: int) -> None:
    """Each call has offsets in place of addresses. Those of its kind start at bases + group·pitches."""
    mode, call = simd.exchange_mode(simd.FLUSH_TO_ZERO), np.empty(calls.shape[1], np.int64)
    for group in range(groups):
        for n, kind in enumerate(kinds):
            for field in range(len(call)):
                call[field] = calls[n, field] + bases[kind, field] + group * pitches[kind, field]
            simd.call_row(call[0], simd.address(call))
    simd.exchange_mode(mode)


@dataclass(frozen=True)
class _Script:
    """The `calls` that make a tour, and the `functions` that they need alive."""

    calls: np.ndarray
    kinds: np.ndarray
    functions: set[RowFunction]


def _table(count: int, **fields: np.ndarray | list[int] | int) -> np.ndarray:
    calls = np.zeros((count, len(CALL)), np.int64)
    for name, values in fields.items():
        calls[:, CALL.index(name)] = values
    return calls


def _columns(names: str, values: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(names.split(), values.reshape(-1, 3).T, strict=True))


def _script(tour: Tour, step: Kernel, probe: Kernel, shape: Triple, dtype: np.dtype) -> _Script:
    wide, glances, stops = 8 * lanes_for(dtype), tour.glances, [glance.steps for glance in tour.glances]
    ends, depth = np.unique([0, *stops, len(tour.itinerary)]), deepest(step)
    firsts = np.concatenate([ends[:0], *map(np.arange, ends[:-1], ends[1:], [depth] * len(ends))])
    depths = np.diff(firsts, append=ends[-1])
    sweeps = {n: _compiled(step, dtype, step.wires, n) for n in np.unique(depths).tolist()}
    extents = tour.extents[firsts + depths]
    leads = (extents > shape) * np.multiply.outer(depths, step.reach)
    sweeping = _table(
        len(firsts),
        function=[sweeps[n].address for n in depths.tolist()],
        **_columns("planes rows cells", np.minimum(extents, shape) + leads),
        **_columns("i j k", -leads % shape),
        **_columns("lead_x lead_y lead_z", leads),
        itinerary=firsts * tour.itinerary.strides[0],
        per_step=firsts * (step.per_step + 1) * wide,
        tallies=np.searchsorted(stops, firsts, "right") * len(step.tallies) * wide,
    )
    look, rows = _compiled(probe, dtype, step.wires), np.arange(len(glances))
    probing = _table(
        len(glances),
        function=look.address,
        state=[glance.wire * dtype.itemsize * lanes_for(dtype) for glance in glances],
        **_columns("planes rows cells", np.array([glance.shape for glance in glances])),
        **_columns("i j k", np.array([glance.shift for glance in glances])),
        itinerary=rows * tour.probe_itinerary.strides[0],
        per_step=rows * (probe.per_step + 1) * wide,
        tallies=rows * (len(probe.tallies) + moments(probe.dimension)) * wide,
        density=[(glance.kept or 0) * wide for glance in glances],
    )
    kinds = [_PROBE if glance.kept is None else _KEEPING_PROBE for glance in glances] + [_SWEEP] * len(firsts)
    order = np.argsort(np.concatenate([stops, firsts]), kind="stable")
    return _Script(
        np.vstack([probing, sweeping])[order], np.array(kinds, int)[order], {look, *sweeps.values()}
    )


_scripts: WeakKeyDictionary[Tour, _Script] = WeakKeyDictionary()


class CpuFlock:
    """Its arrays are (group, …, lane)."""

    def __init__(self, step: Loaded, probe: Loaded, start: np.ndarray, members: int) -> None:
        self._step, self._probe, self._members = step, probe, members
        self._lanes, kernel = lanes_for(step.dtype), step.kernel
        self._groups = -(-members // self._lanes)
        state = self._zeros(np.finfo(step.dtype).dtype, *step.shape, kernel.wires, 2)
        parts = np.moveaxis(np.stack([start.real, start.imag], axis=-1), 1, -2)
        state[:, *map(slice, start.shape[2:])] = self._grouped(parts)
        _, rows, cells = np.add(step.shape, np.multiply(kernel.reach, MAX_DEPTH)).tolist()
        sizes = {
            "x_lines": rows * cells * len(kernel.delays(0)) * deepest(kernel),
            "y_lines": cells * len(kernel.delays(1)) * deepest(kernel),
            "dump": 2 * kernel.wires + len(kernel.tallies),
            "density": math.prod(step.shape),
        }
        self._shared = {name: aligned_zeros((1, size, self._lanes), float) for name, size in sizes.items()}
        self._shared["state"] = state
        names = ("numbers", "wide_numbers", "tables", "wide_tables")
        self._data = [
            dict(zip(names, map(self._grouped, own.numbers + own.tables), strict=True))
            for own in (step, probe)
        ]

    def _zeros(self, dtype: DTypeLike, *shape: int) -> np.ndarray:
        return aligned_zeros((self._groups, *shape, self._lanes), dtype)

    def _grouped(self, values: np.ndarray) -> np.ndarray:
        """Spare lanes repeat the last member. What is the same for all the members stays one group."""
        groups = 1 if len(values) == 1 else self._groups
        grouped = aligned_zeros((groups, *values.shape[1:], self._lanes), values.dtype)
        for lane in range(self._lanes):
            own = values[lane :: self._lanes]
            grouped[: len(own), ..., lane], grouped[len(own) :, ..., lane] = own, values[-1]
        return grouped

    def _by_member(self, values: np.ndarray) -> np.ndarray:
        members = np.moveaxis(values, -1, 1).reshape(self._groups * self._lanes, *values.shape[1:-1])
        return members[: self._members]

    def amplitudes(self) -> np.ndarray:
        parts = np.ascontiguousarray(self._by_member(self._shared["state"]))
        return np.moveaxis(parts.view(self._step.dtype)[..., 0], -1, 1).copy()

    def advance(self, tour: Tour, per_step: np.ndarray, per_glance: np.ndarray) -> Findings:
        step, probe, glances = self._step.kernel, self._probe.kernel, len(tour.glances)
        if (script := _scripts.get(tour)) is None:
            script = _scripts[tour] = _script(tour, step, probe, self._step.shape, self._step.dtype)
        tallies = self._zeros(float, glances + 1, len(step.tallies))
        probed = self._zeros(float, glances, len(probe.tallies) + moments(probe.dimension))
        densities = self._zeros(float, tour.kept)
        sweeping = {
            "itinerary": tour.itinerary[None],
            "per_step": self._grouped(per_step),
            "tallies": tallies,
        }
        probing = {"itinerary": tour.probe_itinerary[None], "per_step": self._grouped(per_glance)}
        probing |= self._data[1] | {"tallies": probed}
        kinds = [self._data[0] | sweeping, probing, probing | {"density": densities}]
        bases, pitches = _table(3, **_columns("nx ny nz", np.array(self._step.shape))), _table(3)
        for kind, arrays in enumerate(kinds):
            for name, array in (self._shared | arrays).items():
                bases[kind, CALL.index(name)] = array.ctypes.data
                pitches[kind, CALL.index(name)] = array.strides[0] * (len(array) > 1)
        _play(script.calls, script.kinds, bases, pitches, self._groups)
        return Findings(*map(self._by_member, (tallies, probed, densities)))
