"""The amplitudes of Gaussian packets and plane waves."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from itertools import product

import numpy as np

from weylwalk.errors import InputError
from weylwalk.model.formulas.scope import Scope, blaming
from weylwalk.model.initial import Gaussian, PlaneWave, Wave, unit_spinor
from weylwalk.model.lattice import (
    Cells,
    Grid,
    Period,
    Reach,
    lattice_spacing,
    slab_shape,
    tiles,
    torus_bounds,
)
from weylwalk.model.state import squared_norm
from weylwalk.model.walks import Walk, Weyl

DEFAULT_CUTOFF = 6.0
_TILE_SITES, _RUN = 2**15, 2**20


class Packet:
    """A normalised wave on `grids`, written straight into the array that will evolve it."""

    def __init__(self, wave: Wave, walk: Walk, period: Period, scope: Scope) -> None:
        self.wave, self.walk, self.period, self._scope = wave, walk, period, scope
        dimension = walk.axes
        self.k0 = np.array(wave.k0 or [0.0] * dimension)
        self.center, self.sigma = np.zeros(dimension), np.full(dimension, np.inf)
        self.radius = np.full(dimension, np.inf)
        if isinstance(wave, Gaussian):
            self.center += wave.center or 0.0
            self.sigma[:] = wave.sigma
            self.radius = self.sigma * (wave.cutoff or (np.inf if period else DEFAULT_CUTOFF))
        if isinstance(wave, PlaneWave) and period:
            self.k0 = _commensurate(self.k0, np.array(period))
        self.grids = self._grids()
        self.spinor = self._band_spinor() if wave.band else unit_spinor(wave.spinor, walk.size)

    def _grids(self) -> list[Grid]:
        dimension = self.walk.axes
        spacing = lattice_spacing(dimension, self.period)
        if isinstance(self.walk, Weyl):
            parities = [(int(all(x % 2 == 1 for x in self.center)),) * dimension]
        elif self.walk.body_centred:
            parities = [(0,) * dimension, (1,) * dimension]
        else:
            parities = list(product(*map(range, spacing)))
        reach = [(math.ceil(c - r), math.floor(c + r)) for c, r in self._extents()]
        parities = [p for p in parities if Grid.within(p, spacing, reach).size]
        if not parities:
            raise InputError(
                "the packet covers no site of the lattice: raise initial.sigma or initial.cutoff"
            )
        if self.period:
            bounds = list(torus_bounds(self.period))
        elif self.wave.band:
            # Equal shapes give every sublattice the same modes.
            bounds = [(lo, hi + (hi - lo + 1) % 2) for lo, hi in reach]
        else:
            bounds = reach
        return [Grid.within(parity, spacing, bounds) for parity in parities]

    def _extents(self) -> list[tuple[float, float]]:
        return list(zip(self.center.tolist(), np.minimum(self.radius, 1e15).tolist(), strict=True))

    def reach(self, period: tuple[int, ...]) -> tuple[Reach, ...]:
        """Projection onto a band gives a packet tails, whatever its cutoff."""
        return tuple(
            Reach.unbounded(c, length)
            if self.wave.band or r > length
            else Reach(c, math.ceil(c - r), math.floor(c + r))
            for (c, r), length in zip(self._extents(), period, strict=True)
        )

    def _odd_part(self) -> tuple[np.ndarray, np.ndarray]:
        """Hops and matrices of S(k) = (W − W†)/2i, which is ∓sin ω in band ±."""
        with blaming("initial.band"):
            stencil = self.walk.stencil(self._scope)
        matrices = np.concatenate([stencil.matrices, -stencil.matrices.conj().transpose(0, 2, 1)]) / 2j
        return np.concatenate([stencil.hops, -stencil.hops]), matrices

    @property
    def _band_sign(self) -> int:
        return -1 if self.wave.band == "+" else 1

    def _band_projector(self) -> np.ndarray:
        """Twice the projector onto the wave's band at k0."""
        hops, matrices = self._odd_part()
        odd = np.tensordot(np.exp(1j * (hops @ self.k0)), matrices, axes=1)
        gap = np.linalg.norm(odd[:, 0])
        if gap < 1e-9:
            raise InputError(
                f"the bands touch at k0 = {self.k0.tolist()}: choose another k0, or give a spinor and no band"
            )
        return np.eye(len(odd)) + self._band_sign * odd / gap

    def _band_spinor(self) -> np.ndarray:
        """A plane wave's spinor in its band, or the one that a packet projects at each of its momenta.

        If none is given, it is the part in the band of the component that has most there at k0.
        """
        projector = self._band_projector()
        if self.wave.spinor is None:
            column = projector[:, np.argmax(np.round(projector.diagonal().real, 9))]
            return column / np.linalg.norm(column)
        spinor = unit_spinor(self.wave.spinor, self.walk.size)
        in_band = projector @ spinor
        length = np.linalg.norm(in_band)
        if length < 1e-6:
            raise InputError(
                f'initial.spinor has no part in the band "{self.wave.band}" at k0 = {self.k0.tolist()}: '
                "choose the other band, or another spinor"
            )
        return spinor if isinstance(self.wave, Gaussian) else in_band / length

    def _offsets(self, grid: Grid, axis: int) -> np.ndarray:
        offsets = grid.coordinates(axis) - self.center[axis]
        if self.period:
            length = self.period[axis]
            offsets -= length * np.floor(offsets / length + 0.5)
        return offsets

    @cached_property
    def _nearest(self) -> list[float]:
        """Along each axis, how near a site comes to the centre."""
        return [
            min(np.abs(self._offsets(run, axis)).min() for grid in self.grids for run in _runs(grid, axis))
            for axis in range(self.walk.axes)
        ]

    def _profile(self, grid: Grid, axis: int) -> np.ndarray:
        """The factor along one axis, scaled so that it cannot underflow on all grids at once."""
        offsets = self._offsets(grid, axis)
        envelope = np.exp((self._nearest[axis] ** 2 - offsets**2) / (4 * self.sigma[axis] ** 2))
        envelope[np.abs(offsets) > self.radius[axis]] = 0
        return envelope * np.exp(1j * self.k0[axis] * (offsets + self.center[axis]))

    @cached_property
    def _length(self) -> float:
        """Of the product of the profiles, over all the grids."""

        def along(grid: Grid, axis: int) -> float:
            return sum(squared_norm(self._profile(run, axis)) for run in _runs(grid, axis))

        total = sum(math.prod(along(grid, axis) for axis in range(self.walk.axes)) for grid in self.grids)
        if not total > 0:
            raise InputError("the packet is too narrow to reach a site of the lattice: raise initial.sigma")
        return math.sqrt(total)

    def _own(self, grid: Grid) -> Grid | None:
        return next((own for own in self.grids if own.parity == grid.parity), None)

    def factors(self, grid: Grid) -> list[np.ndarray]:
        """The spinor, and a profile per axis, whose product on `grid` is the packet before any projection."""
        profiles = [np.zeros(n, complex) for n in grid.shape]
        if own := self._own(grid):
            for axis, cells in enumerate(grid.cells_of(part := own.crop(grid.bounds))):
                profiles[axis][cells] = self._profile(part, axis)
        return [self.spinor / self._length, *profiles]

    def fill(self, target: np.ndarray, grid: Grid, threads: int = 1) -> None:
        """Write the packet's part on `grid` into `target`, which holds zeros.

        The grid may be a slab across x. Each site gets the same bits, whichever slab it is in.
        """
        if not (own := self._own(grid)) or not (part := own.crop(grid.bounds)).size:
            return
        if self.wave.band and isinstance(self.wave, Gaussian):
            planes = own.cells_of(part)[0]
            self._fill_band(target[:, *grid.cells_of(part)], own, planes, threads if own.size > 2**18 else 1)
            return
        for run in _runs(part, 0):
            spinor, first, *others = self.factors(run)
            rest, out = _outer([spinor, np.ones(1), *others]), target[:, *grid.cells_of(run)]
            np.multiply(first.reshape(-1, *[1] * len(others)), rest, out=out, casting="same_kind")

    def _fill_band(self, target: np.ndarray, grid: Grid, planes: slice, threads: int) -> None:
        """Project each mode onto the band at its own momentum, so that the packet does not split.

        The transform along x comes first, a few lines at a time, so only these `planes` are ever held.
        """
        import scipy.fft

        reference, momenta, weights = self.grids[0], [], []
        for axis, (n, spacing) in enumerate(zip(grid.shape, grid.spacing, strict=True)):
            zone = 2 * np.pi / spacing
            k = zone * np.arange(n) / n
            k -= zone * np.round((k - self.k0[axis]) / zone)
            shift = np.exp(1j * k * (grid.origin[axis] - reference.origin[axis]))
            momenta.append(k)
            weights.append(np.fft.fft(self._profile(reference, axis), norm="ortho") * shift)
        hops, matrices = self._odd_part()
        images = matrices @ self.spinor

        def project(cells: Cells) -> np.ndarray:
            waves = [np.exp(1j * np.outer(hops[:, a], momenta[a][c])) for a, c in enumerate(cells)]
            partial = images
            for wave in waves[:-1]:
                partial = np.einsum("h...,hi->h...i", partial, wave)
            odd = np.tensordot(partial, waves[-1], axes=(0, 0))
            gap = np.sqrt((odd.real**2 + odd.imag**2).sum(axis=0))
            odd *= np.divide(self._band_sign, gap, out=np.zeros_like(gap), where=gap > 1e-12)
            odd += self.spinor.reshape(-1, *[1] * len(cells))
            odd *= _outer([w[c] for w, c in zip(weights, cells, strict=True)])
            return odd

        def transform(across: Cells) -> float:
            modes = np.concatenate(
                [project((*x, *across)) for x in tiles(grid.shape[:1], [_TILE_SITES])], axis=1
            )
            norm = squared_norm(modes)
            target[:, :, *across] = scipy.fft.ifft(modes, axis=1, norm="ortho", overwrite_x=True)[:, planes]
            return norm

        with ThreadPoolExecutor(min(threads, 8)) as pool:
            columns = tiles(grid.shape[1:], slab_shape(grid.shape[1:], _TILE_SITES // grid.shape[0]))
            total = sum(pool.map(transform, columns))
        others = range(1, len(grid.shape))
        for component in target:
            result = scipy.fft.ifftn(component, axes=others, norm="ortho", overwrite_x=True, workers=threads)
            np.multiply(result, 1 / math.sqrt(total * len(self.grids)), out=component)


def _runs(grid: Grid, axis: int) -> Iterator[Grid]:
    """The grid in pieces along an axis, so that a very long line needs little memory."""
    tile = [_RUN if a == axis else max(1, n) for a, n in enumerate(grid.shape)]
    return map(grid.part, tiles(grid.shape, tile))


def _outer(factors: list[np.ndarray]) -> np.ndarray:
    result = factors[0]
    for factor in factors[1:]:
        result = np.multiply.outer(result, factor)
    return result


def _commensurate(k0: np.ndarray, period: np.ndarray) -> np.ndarray:
    """The momentum of the torus that `k0` spells, to the few digits that people type."""
    modes = k0 * period / (2 * np.pi)
    nearest = 2 * np.pi * np.round(modes) / period
    if np.abs(modes - np.round(modes)).max() > 1e-3:
        raise InputError(
            f"initial.k0 = {k0.tolist()} does not fit the torus: each entry must be a multiple of "
            f"2π/period; the nearest is {nearest.tolist()}"
        )
    return nearest
