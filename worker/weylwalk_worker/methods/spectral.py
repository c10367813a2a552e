"""Any t for one pair of transforms: ψ̂(k, t) = W(k)^t ψ̂(k, 0).

On the infinite lattice the block is padded until nothing wraps around, so the result is exact there too.
A family of r sublattices has r momenta k + π·m for each mode of a block; the sums of its blocks with the
signs (−1)^(m·parity) evolve independently. These are equations (7) and (8) of docs/theory.md.

Work arrays are (block, component, x, y, z). A `piece` is a slice of the blocks, and then one for each axis.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product

import numpy as np

from weylwalk.model.lattice import Bounds, Cells, Grid
from weylwalk.model.layout import Family, Layout
from weylwalk_worker.backends.arrays import Array
from weylwalk_worker.methods.base import DeviceBlock, Setting, along, in3, is_product
from weylwalk_worker.methods.evolver import Evolver
from weylwalk_worker.methods.spectra import HeldSpectrum, ProductSpectrum, mode_buffer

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


def padded_shape(layout: Layout, family: Family, t: int) -> tuple[int, ...]:
    """The modes of one block along each axis, which are enough for the state up to time t."""
    if layout.spec.period:
        return layout.grids(family, 0)[0].shape
    return tuple(fast_length((hi - lo) // 2 + 1) for lo, hi in layout.bounds(family, t))


def streams(layout: Layout) -> bool:
    """Whether only windows are wanted, so that the padded spectrum is never held whole."""
    spec = layout.spec
    return spec.window is not None and not spec.period and not spec.observation_times


def slab_axis(extents: Sequence[int], shape: Sequence[int]) -> int:
    """Slabs are cut across x or y, whichever the window narrows least; the other axes are cropped first."""
    return int(shape[0] == 1 or (shape[1] > 1 and extents[1] * shape[0] > extents[0] * shape[1]))


def _covers(outer: Sequence[slice], inner: Sequence[slice]) -> bool:
    return all(o.start <= i.start and i.stop <= o.stop for o, i in zip(outer, inner, strict=True))


def _moved(cells: Cells, shifts: Sequence[int]) -> Cells:
    return tuple(slice(c.start + shift, c.stop + shift) for c, shift in zip(cells, shifts, strict=True))


class Spectral(Evolver):
    def __init__(self, setting: Setting, family: Family) -> None:
        super().__init__(setting, family)
        spec, layout = setting.spec, setting.layout
        self._shape, self._spacing = in3(padded_shape(layout, family, spec.t), 1), in3(layout.spacing, 2)
        self._grids = layout.grids(family, 0)
        self._reference = in3(self._grids[0].origin, 0)
        self._characters = self._distinct_characters()
        self._axis = slab_axis(in3(layout.grids(family, spec.t)[0].crop(spec.window).shape, 1), self._shape)
        self._held: tuple[Cells, Array] | None = None
        """The (block, x, y, z) last worked out at the present time, and their amplitudes."""
        self._initial: HeldSpectrum | ProductSpectrum
        if not is_product(spec):
            only_axis = self._axis if streams(layout) else None
            self._initial = HeldSpectrum(setting, self._grids, self._shape, only_axis)

    def _distinct_characters(self) -> np.ndarray:
        """(block, axis): the m of equation (8), one for each way to give the family's sublattices signs."""
        parities = np.array([in3(p, 0) for p in self._family.parities])
        found: dict[bytes, tuple[int, ...]] = {}
        for m in product(range(2), repeat=3):
            found.setdefault(((parities - parities[0]) @ m % 2).tobytes(), m)
        return np.array(list(found.values()))

    def _momenta(self, axis: int, modes: slice) -> np.ndarray:
        """k = 2π·mode / (the length of the padded block in coordinates)."""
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
        """Equation (8) in place: from a family's blocks to the sums that evolve independently, or `back`."""
        backend, xp = self._setting.backend, self._setting.backend.xp
        signs = (-1.0) ** (self._characters @ np.array([in3(grid.parity, 0) for grid in grids]).T)
        matrix = xp.asarray((signs.T if back else signs).astype(work.real.dtype))
        phases = []
        for grid in grids:
            x, y, z = (p if back else p.conj() for p in self._shift(grid, modes))
            scale = 1 / (len(grids) * math.prod(self._shape)) if back else 1
            phases.append(xp.asarray(np.outer(scale * x, y)[..., None]) * xp.asarray(z))

        def turn(c: int) -> None:
            for block, phase in zip(work, phases, strict=True):
                block[c] *= phase

        def combine(c: int) -> None:
            if len(grids) > 1:
                parts = xp.ascontiguousarray(work[:, c]).view(matrix.dtype).reshape(len(grids), -1)
                work[:, c] = (matrix @ parts).view(work.dtype).reshape(work[:, c].shape)

        def mix(components: range) -> None:
            for c, stage in product(components, (combine, turn) if back else (turn, combine)):
                stage(c)

        count = min(backend.width, work.shape[1], 1 + work.size // 2**16)
        backend.each(mix, [range(i, work.shape[1], count) for i in range(count)])

    def _evolve(self, modes: Cells, work: Array) -> None:
        """Equation (7): set `work` to some modes of the state now, normalised for the inverse transform."""
        spec, backend = self._setting.spec, self._setting.backend
        grids = self._setting.layout.grids(self._family, self._t)
        source, k = self._initial.slab(modes, work), [self._momenta(a, modes[a]) for a in range(3)]
        if spec.weyl_sign:
            phases = self._shift(grids[0], modes)
            phases[0] /= math.prod(self._shape)
            backend.spectra.weyl_modes(work[0], source[0], k, phases, self._t, spec.weyl_sign)
            return
        if source is not work:
            work[...] = source
        self._mix(work, self._grids, modes, back=False)
        for block, m in zip(work, self._characters, strict=True):
            backend.spectra.walk_modes(
                block, spec.dynamics.stencil, [k[a] + np.pi * m[a] for a in range(3)], self._t
            )
        self._mix(work, grids, modes, back=True)

    def _slabs(self, piece: Cells, axis: int, span: range, home: Array | None) -> Iterator[tuple[int, Array]]:
        """Per slab of `span` along `axis`: its first mode, and `piece` transformed on the other axes."""
        setting, backend, shape = self._setting, self._setting.backend, self._shape
        lead, dtype, cells = (len(self._grids), setting.spec.walk.size), setting.spec.dtype, piece[1:]
        others = sorted({0, 1, 2} - {axis}, key=lambda a: ((cells[a].stop - cells[a].start) / shape[a], -a))
        plane = math.prod((*lead, *shape)) * dtype.itemsize // shape[axis]
        thickness = min(len(span), max(1, SLAB_BYTES * (1 if backend.name == "cpu" else 8) // plane))
        if home is None:
            scratch = mode_buffer(setting, lead[0], [thickness if a == axis else shape[a] for a in range(3)])
        for start in span[::thickness]:
            setting.pulse()
            count = min(thickness, span.stop - start)
            modes = along(slice(start, start + count), axis)
            work = scratch[..., *along(slice(0, count), axis)] if home is None else home[..., *modes]
            self._evolve(modes, work)
            work = work[piece[0]]
            for other in others:
                backend.spectra.fft(work, 2 + other, inverse=True)
                work = work[..., *along(cells[other], other)]
            yield start, work

    def _in_place(self, piece: Cells, home: Array) -> Array:
        """The amplitudes of `piece`, as a view of `home`, which holds every mode and is overwritten."""
        axis, cells = self._axis, piece[1:]
        for _ in self._slabs(piece, axis, range(self._shape[axis]), home):
            pass
        held = home[piece[0], :, *(slice(None) if a == axis else cells[a] for a in range(3))]
        self._setting.backend.spectra.fft(held, 2 + axis, inverse=True)
        return held[..., *along(cells[axis], axis)]

    def _gathered(self, piece: Cells) -> Array:
        """The same as `_in_place`, with memory in proportion to the piece."""
        spec, backend, cells = self._setting.spec, self._setting.backend, piece[1:]
        xp, (blocks, *extents) = backend.xp, (c.stop - c.start for c in piece)
        axis = self._axis if streams(self._setting.layout) else slab_axis(extents, self._shape)
        n = self._shape[axis]

        def sized(length: int) -> tuple[int, ...]:
            return (blocks, spec.walk.size, *(length if a == axis else extents[a] for a in range(3)))

        def gather(span: range) -> Array:
            held = xp.empty(sized(len(span)), spec.dtype)
            for start, work in self._slabs(piece, axis, span, None):
                first = start - span.start
                held[..., *along(slice(first, first + work.shape[2 + axis]), axis)] = work
            return held

        plane = math.prod(sized(1)) * spec.dtype.itemsize
        if n * plane <= SMALL_BYTES + 1.25 * extents[axis] * plane:
            held = gather(range(n))
            backend.spectra.fft(held, 2 + axis, inverse=True)
            return held[..., *along(cells[axis], axis)]
        # The slabs, even cropped, would dwarf the piece, so they are summed into it in batches.
        result, batch = xp.zeros(sized(extents[axis]), spec.dtype), max(1, SMALL_BYTES // 2 // plane)
        for first in range(0, n, batch):
            span = range(first, min(n, first + batch))
            held = gather(span)
            for i in range(0, extents[axis], batch):
                rows = np.arange(cells[axis].start, cells[axis].stop)[i : i + batch]
                waves = np.exp(2j * np.pi * (np.outer(rows, span) % n) / n).astype(spec.dtype)
                part = xp.tensordot(xp.asarray(waves), held, axes=(1, 2 + axis))
                result[..., *along(slice(i, i + batch), axis)] += xp.moveaxis(part, 0, 2 + axis)
        return result

    def _work_out(self, hull: Cells, wanted: Cells) -> tuple[Cells, Array]:
        """A piece of `hull` that holds `wanted`, and its amplitudes."""
        setting, spec, count = self._setting, self._setting.spec, len(self._grids)
        sites = math.prod(c.stop - c.start for c in hull)
        if is_product(spec):
            # With no spectrum to share, each time is padded only as far as it needs.
            self._shape = in3(padded_shape(setting.layout, self._family, self._t), 1)
            self._initial = ProductSpectrum(setting, self._grids, self._shape)
            if 1.25 * sites > count * math.prod(self._shape):
                return hull, self._in_place(hull, mode_buffer(setting, count, self._shape))
        elif not streams(setting.layout):
            if self._t == spec.t:
                return hull, self._in_place(hull, self._initial.array)
            # Beside a spectrum that later snapshots need, a large state is made a block or a half at a time.
            if sites * spec.walk.size * spec.dtype.itemsize > SMALL_BYTES:
                first, last = wanted[1].start, hull[1].stop
                stop = min(last, max(wanted[1].stop, first + (last - hull[1].start + 1) // 2))
                hull = (wanted[0], hull[1] if count > 1 else slice(first, stop), *hull[2:])
        return hull, self._gathered(hull)

    def _jump(self, t: int) -> None:
        self._t, self._held = t, self._held if t == self._t else None

    def blocks(self, window: Bounds | None) -> list[DeviceBlock]:
        grids = self._setting.layout.grids(self._family, self._t)
        parts = {slot: part for slot, grid in enumerate(grids) if (part := grid.crop(window)).size}
        spans = {slot: in3(grids[slot].cells_of(part), slice(0, 1)) for slot, part in parts.items()}
        axes = zip(*spans.values(), strict=True)
        hull = (slice(0, len(grids)), *(slice(min(s.start for s in a), max(s.stop for s in a)) for a in axes))

        def view(slot: int, cells: Cells) -> Array:
            wanted = (slice(slot, slot + 1), *_moved(cells, [span.start for span in spans[slot]]))
            # The last transform overwrites the spectrum, so an observation and a snapshot must share it.
            if self._held is None or not _covers(self._held[0], wanted):
                self._held = None
                self._held = self._work_out(hull, wanted)
            piece, array = self._held
            block, *inside = _moved(wanted, [-span.start for span in piece])
            return array[block.start][:, *inside]

        return [DeviceBlock(part, partial(view, slot)) for slot, part in parts.items()]
