"""Any t for one pair of transforms: ψ̂(k, t) = W(k)^t ψ̂(k, 0).

On the infinite lattice the block is padded until nothing wraps around, so the result is exact there too.
A family of r sublattices has r momenta k + π·m for each mode of a block; the sums of its blocks with the
signs (−1)^(m·parity) evolve independently.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np

from weylwalk.model.lattice import Bounds, Cells, Grid
from weylwalk.model.layout import Family, Layout
from weylwalk_worker.backends import Array
from weylwalk_worker.methods.base import DeviceBlock, Setting, in3, whole

SLAB_BYTES = 2**23
SMALL_BYTES = 2**27
"""A buffer of this size is not worth any effort to avoid."""


def fast_length(n: int) -> int:
    """The least product of 2, 3, 5 and 7 that is at least n: a fast length for SciPy and cuFFT alike."""
    best, odd = 2 * n, {1}
    for prime in (3, 5, 7):
        odd = {
            m * prime**e for m in odd for e in range(int(math.log(2 * n, prime)) + 1) if m * prime**e < 2 * n
        }
    return min(best, *(m << (-(-n // m) - 1).bit_length() for m in odd))


def padded_shape(layout: Layout, family: Family) -> tuple[int, ...]:
    if layout.spec.period:
        return layout.grids(family, 0)[0].shape
    return tuple(fast_length((hi - lo) // 2 + 1) for lo, hi in layout.bounds(family, layout.spec.t))


def streams(layout: Layout) -> bool:
    """Whether only windows are wanted, so that the padded spectrum is never held whole."""
    spec = layout.spec
    return spec.window is not None and not spec.period and not spec.observation_times


def slab_axis(extents: Sequence[int], shape: Sequence[int]) -> int:
    """Slabs are cut across x or y, whichever the window narrows least; the other axes are cropped first."""
    return int(shape[0] == 1 or (shape[1] > 1 and extents[1] * shape[0] > extents[0] * shape[1]))


class Spectral:
    def __init__(self, setting: Setting, family: Family) -> None:
        self._setting, self._family, self._t = setting, family, 0
        spec, layout, backend = setting.spec, setting.layout, setting.backend
        self._shape, self._spacing = in3(padded_shape(layout, family), 1), in3(layout.spacing, 2)
        self._grids = layout.grids(family, 0)
        self._lead = (len(self._grids), spec.walk.components)
        self._reference = in3(setting.point[0] if setting.point else self._grids[0].origin, 0)
        self._characters = self._distinct_characters()
        self._axis = slab_axis(in3(layout.grids(family, spec.t)[0].crop(spec.window).shape, 1), self._shape)
        self._spectrum = None
        if setting.point:
            return
        filled = in3(np.max([grid.shape for grid in self._grids], axis=0).tolist(), 1)
        axes = [self._axis] if streams(layout) else [0, 1, 2]
        size = [self._shape[a] if a in axes else filled[a] for a in range(3)]
        # Rows whose length is a power of two would all fall into the same cache sets.
        pad = 4 if size[2] % 32 == 0 and backend.name == "cpu" else 0
        self._spectrum = backend.xp.zeros((*self._lead, *size[:2], size[2] + pad), spec.dtype)[..., : size[2]]
        for block, grid in zip(self._spectrum, self._grids, strict=True):
            setting.fill(block[:, *whole(grid.shape)], grid)
        for axis in axes:
            setting.pulse()
            # Axes that are still to be transformed hold only zeros beyond the initial block.
            backend.fft(
                self._spectrum[..., *(slice(0, size[a] if a <= axis else filled[a]) for a in range(3))],
                2 + axis,
            )

    def _distinct_characters(self) -> np.ndarray:
        parities = np.array([in3(p, 0) for p in self._family.parities])
        found: dict[bytes, tuple[int, ...]] = {}
        for m in product(range(2), repeat=3):
            found.setdefault(((parities - parities[0]) @ m % 2).tobytes(), m)
        return np.array(list(found.values()))

    def _momenta(self, axis: int, modes: slice) -> np.ndarray:
        return 2 * np.pi * np.arange(self._shape[axis])[modes] / (self._shape[axis] * self._spacing[axis])

    def _shift(self, grid: Grid, modes: Cells) -> list[np.ndarray]:
        """Per axis e^{ik(origin − reference)}, with the angle reduced in integers."""
        phases = []
        for axis, origin in enumerate(in3(grid.origin, 0)):
            length = self._shape[axis] * self._spacing[axis]
            turns = (
                np.arange(self._shape[axis])[modes[axis]]
                * ((origin - self._reference[axis]) % length)
                % length
            )
            phases.append(np.exp(2j * np.pi * turns / length))
        return phases

    def _mix(self, work: Array, grids: Sequence[Grid], modes: Cells, *, back: bool) -> None:
        """Between the blocks of a family and the sums that evolve independently, in place."""
        xp = self._setting.backend.xp
        signs = (-1.0) ** (self._characters @ np.array([in3(grid.parity, 0) for grid in grids]).T)
        if back:
            signs = signs.T / (len(grids) * math.prod(self._shape))
            work[...] = xp.tensordot(xp.asarray(signs.astype(work.dtype)), work, axes=1)
        for block, grid in zip(work, grids, strict=True):
            x, y, z = (p if back else p.conj() for p in self._shift(grid, modes))
            block *= xp.asarray(np.outer(x, y)[..., None])
            block *= xp.asarray(z)
        if not back:
            work[...] = xp.tensordot(xp.asarray(signs.astype(work.dtype)), work, axes=1)

    def _slab(self, modes: Cells, grids: Sequence[Grid], in_place: bool) -> Array:
        """Some modes of the state at the present time."""
        setting, spec, backend = self._setting, self._setting.spec, self._setting.backend
        xp, k = backend.xp, [self._momenta(axis, modes[axis]) for axis in range(3)]
        source = None if self._spectrum is None else self._spectrum[..., *modes]
        work = (
            source if in_place and source is not None else xp.empty((*self._lead, *map(len, k)), spec.dtype)
        )
        if setting.point:
            site, spinor = setting.point
            signs = (-1.0) ** (self._characters @ in3(setting.layout.parity(np.array(site)), 0))
            work[...] = xp.asarray(np.outer(signs, spinor))[..., None, None, None]
            source = work
        elif source is not None and source.shape != work.shape:
            work[...] = 0
            work[..., *whole(source.shape[2:])] = source
            backend.fft(work[..., : source.shape[4]], 3 - self._axis)
            backend.fft(work, 4)
            source = work
        if spec.weyl_sign and source is not None:
            phases = self._shift(grids[0], modes)
            phases[0] /= math.prod(self._shape)
            backend.weyl_modes(work[0], source[0], k, phases, self._t, spec.weyl_sign)
            return work
        if source is not work:
            work[...] = source
        if not setting.point:
            self._mix(work, self._grids, modes, back=False)
        for block, m in zip(work, self._characters, strict=True):
            backend.walk_modes(block, spec.walk.stencil, [k[a] + np.pi * m[a] for a in range(3)], self._t)
        self._mix(work, grids, modes, back=True)
        return work

    def _window(self, cells: Cells, *, consume: bool = False) -> Array:
        """(block, component, x, y, z) over `cells`, one slab of modes at a time."""
        setting, backend, shape = self._setting, self._setting.backend, self._shape
        xp, dtype, grids = backend.xp, setting.spec.dtype, setting.layout.grids(self._family, self._t)
        extents = [c.stop - c.start for c in cells]
        axis = self._axis if streams(setting.layout) or consume else slab_axis(extents, shape)
        n, per_site = shape[axis], math.prod(self._lead) * dtype.itemsize
        others = sorted({0, 1, 2} - {axis}, key=lambda a: (extents[a] / shape[a], -a))
        thickness = max(
            1, SLAB_BYTES * (1 if backend.name == "cpu" else 8) * n // (per_site * math.prod(shape))
        )
        # If the slabs, even cropped, would dwarf the window, they are summed into it in batches.
        plane = per_site * math.prod(extents) // extents[axis]
        direct = not consume and n * plane > SMALL_BYTES + 1.25 * extents[axis] * plane
        batch = max(1, SMALL_BYTES // 2 // plane) if direct else n

        def sized(length: int) -> tuple[int, ...]:
            return (*self._lead, *(length if a == axis else extents[a] for a in range(3)))

        def cut(span: slice, on: int = axis) -> tuple[slice, ...]:
            return tuple(span if a == on else slice(None) for a in range(3))

        result = xp.zeros(sized(extents[axis]), dtype) if direct else None
        for first in range(0, n, batch):
            last = min(n, first + batch)
            held = self._spectrum if consume else xp.empty(sized(last - first), dtype)
            for start in range(first, last, thickness):
                setting.pulse()
                stop = min(last, start + thickness)
                work = self._slab(cut(slice(start, stop)), grids, consume)
                for other in others:
                    backend.fft(work, 2 + other, inverse=True)
                    work = work[..., *cut(cells[other], other)]
                if not consume:
                    held[..., *cut(slice(start - first, stop - first))] = work
            if consume:
                held = held[..., *(slice(None) if a == axis else cells[a] for a in range(3))]
            if result is None:
                backend.fft(held, 2 + axis, inverse=True)
                return held[..., *cut(cells[axis])]
            for i in range(0, extents[axis], batch):
                rows = np.arange(cells[axis].start, cells[axis].stop)[i : i + batch]
                waves = np.exp(2j * np.pi * (np.outer(rows, np.arange(first, last)) % n) / n).astype(dtype)
                part = xp.tensordot(xp.asarray(waves), held, axes=(1, 2 + axis))
                result[..., *cut(slice(i, i + batch))] += xp.moveaxis(part, 0, 2 + axis)
        return result

    def advance(self, t: int) -> Sequence[float]:
        self._t = t
        return ()

    def blocks(self, window: Bounds | None) -> list[DeviceBlock]:
        layout, spec = self._setting.layout, self._setting.spec
        parts = [
            (slot, grid, grid.crop(window)) for slot, grid in enumerate(layout.grids(self._family, self._t))
        ]
        spans = {slot: in3(grid.cells_of(part), slice(0, 1)) for slot, grid, part in parts if part.size}
        if not spans:
            return []
        hull = tuple(
            slice(min(s[a].start for s in spans.values()), max(s[a].stop for s in spans.values()))
            for a in range(3)
        )
        shared = self._spectrum is not None and not streams(layout)
        consume = shared and self._t == spec.t
        # Beside a spectrum that later snapshots need, a large state is made a half at a time.
        size = math.prod(self._lead) * spec.dtype.itemsize * math.prod(c.stop - c.start for c in hull)
        halved = shared and not consume and size > SMALL_BYTES and len(spans) == 1
        held: list[tuple[Cells, Array]] = []

        def view(slot: int, cells: Cells) -> Array:
            wanted = [
                slice(c.start + s.start, c.stop + s.start) for c, s in zip(cells, spans[slot], strict=True)
            ]
            if not held or not held[0][0][0].start <= wanted[0].start <= wanted[0].stop <= held[0][0][0].stop:
                held.clear()
                stop = min(
                    hull[0].stop,
                    max(wanted[0].stop, wanted[0].start + (hull[0].stop - hull[0].start + 1) // 2),
                )
                piece = (slice(wanted[0].start, stop), *hull[1:]) if halved else hull
                held.append((piece, self._window(piece, consume=consume)))
            piece, array = held[0]
            return array[slot][
                :, *(slice(w.start - p.start, w.stop - p.start) for w, p in zip(wanted, piece, strict=True))
            ]

        return [DeviceBlock(part, partial(view, slot)) for slot, _, part in parts if part.size]
