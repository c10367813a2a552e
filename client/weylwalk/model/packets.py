"""The amplitudes of Gaussian packets and plane waves."""

import math
from concurrent.futures import ThreadPoolExecutor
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
    tile_shape,
    tiles,
    torus_bounds,
)
from weylwalk.model.state import squared_norm
from weylwalk.model.walks import Walk, Weyl

DEFAULT_CUTOFF = 6.0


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

    def _band_spinor(self) -> np.ndarray:
        hops, matrices = self._odd_part()
        odd = np.tensordot(np.exp(1j * (hops @ self.k0)), matrices, axes=1)
        gap = np.linalg.norm(odd[:, 0])
        if gap < 1e-9:
            raise InputError(
                f"the bands touch at k0 = {self.k0.tolist()}: choose another k0, or give a spinor"
            )
        projector = np.eye(len(odd)) + self._band_sign * odd / gap
        column = projector[:, np.argmax(np.round(projector.diagonal().real, 9))]
        return column / np.linalg.norm(column)

    def _offsets(self, grid: Grid, axis: int) -> np.ndarray:
        offsets = grid.coordinates(axis) - self.center[axis]
        if self.period:
            length = self.period[axis]
            offsets -= length * np.floor(offsets / length + 0.5)
        return offsets

    def _profile(self, grid: Grid, axis: int) -> np.ndarray:
        """The factor along one axis, scaled so that it cannot underflow on all grids at once."""
        offsets = self._offsets(grid, axis)
        nearest = min(np.abs(self._offsets(other, axis)).min() for other in self.grids)
        envelope = np.exp((nearest**2 - offsets**2) / (4 * self.sigma[axis] ** 2))
        envelope[np.abs(offsets) > self.radius[axis]] = 0
        return envelope * np.exp(1j * self.k0[axis] * (offsets + self.center[axis]))

    def factors(self, grid: Grid) -> list[np.ndarray]:
        """The spinor, and a profile per axis, whose product on `grid` is the packet before any projection."""
        profiles = [np.zeros(n, complex) for n in grid.shape]
        own = next((g for g in self.grids if g.parity == grid.parity), None)
        for axis, cells in enumerate(grid.cells_of(own) if own else ()):
            profiles[axis][cells] = self._profile(own or grid, axis)
        axes = range(self.walk.axes)
        total = sum(math.prod(squared_norm(self._profile(g, axis)) for axis in axes) for g in self.grids)
        if not total > 0:
            raise InputError("the packet is too narrow to reach a site of the lattice: raise initial.sigma")
        return [self.spinor / math.sqrt(total), *profiles]

    def fill(self, target: np.ndarray, grid: Grid, threads: int = 1) -> None:
        """Write the packet's part on `grid` into `target`, which holds zeros."""
        own = next((g for g in self.grids if g.parity == grid.parity), None)
        if own is None:
            return
        target = target[:, *grid.cells_of(own)]
        if self.wave.band and isinstance(self.wave, Gaussian):
            self._fill_band(target, own, threads if own.size > 2**18 else 1)
            return
        spinor, first, *others = self.factors(own)
        rest = _outer([spinor, np.ones(1), *others])
        np.multiply(first.reshape(-1, *[1] * len(others)), rest, out=target, casting="same_kind")

    def _fill_band(self, target: np.ndarray, grid: Grid, threads: int) -> None:
        """Project each mode onto the band at its own momentum, so that the packet does not split."""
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

        def project(cells: Cells) -> float:
            waves = [np.exp(1j * np.outer(hops[:, a], momenta[a][c])) for a, c in enumerate(cells)]
            partial = images
            for wave in waves[:-1]:
                partial = np.einsum("h...,hi->h...i", partial, wave)
            odd = np.tensordot(partial, waves[-1], axes=(0, 0))
            gap = np.sqrt((odd.real**2 + odd.imag**2).sum(axis=0))
            odd *= np.divide(self._band_sign, gap, out=np.zeros_like(gap), where=gap > 1e-12)
            odd += self.spinor.reshape(-1, *[1] * len(cells))
            odd *= _outer([w[c] for w, c in zip(weights, cells, strict=True)])
            target[:, *cells] = odd
            return squared_norm(odd)

        with ThreadPoolExecutor(min(threads, 8)) as pool:
            total = sum(pool.map(project, tiles(grid.shape, tile_shape(grid.shape, 2**15))))
        for component in target:
            result = scipy.fft.ifftn(component, norm="ortho", overwrite_x=True, workers=threads)
            np.multiply(result, 1 / math.sqrt(total * len(self.grids)), out=component)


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
