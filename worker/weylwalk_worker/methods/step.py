"""Stepping: the free Weyl walk by its own kernel, and every other walk by the kernel made from its hops."""

from collections.abc import Sequence

import numpy as np

from weylwalk.model.initial import Upload
from weylwalk.model.lattice import Bounds, Grid, tiles
from weylwalk.model.layout import Family
from weylwalk.model.state import paste
from weylwalk.model.terms import Disorder, Linear, Step
from weylwalk_worker.backends import StencilData
from weylwalk_worker.methods.base import DeviceBlock, Evolver, Setting, in3, rolled, whole

_SLACK = 16
"""Cells after each row of a table, so that vector loads at its end stay inside the array."""


class WeylSteps:
    def __init__(self, setting: Setting, family: Family) -> None:
        self._setting, self._family, self._t = setting, family, setting.t0
        spec, layout = setting.spec, setting.layout
        (self._first,), (last,) = layout.grids(family, self._t), layout.grids(family, spec.t)
        shape = self._first.shape
        self._stepper = setting.backend.weyl_stepper(
            shape, last.shape, spec.dtype, spec.weyl_sign, bool(spec.period)
        )
        setting.fill(self._stepper.array[:, *whole(shape)], self._first)

    def advance(self, t: int) -> Sequence[float]:
        self._stepper.advance(t - self._t)
        self._t = t
        return ()

    def blocks(self, window: Bounds | None) -> list[DeviceBlock]:
        setting, stepper = self._setting, self._stepper
        (grid,) = setting.layout.grids(self._family, self._t)
        if not setting.spec.period:
            return [DeviceBlock.of(grid, stepper.array, stepper.factor)]
        shifts = [
            (new - old + self._t - setting.t0) // 2
            for new, old in zip(grid.origin, self._first.origin, strict=True)
        ]
        return [
            DeviceBlock(grid, rolled(setting.backend.xp, stepper.array, grid.shape, shifts), stepper.factor)
        ]

    def unrolled(self) -> list[DeviceBlock]:
        """The state as it lies in memory, with coordinates that still have to be wrapped onto the torus."""
        (grid,) = self._setting.layout.grids(self._family, self._t)
        origin = tuple(x - self._t + self._setting.t0 for x in self._first.origin)
        return [
            DeviceBlock.of(Grid(origin, grid.spacing, grid.shape), self._stepper.array, self._stepper.factor)
        ]


class StencilSteps:
    """Each sublattice has a fixed frame of cells, in which the occupied box grows."""

    def __init__(self, setting: Setting, family: Family) -> None:
        self._setting, self._family, self._t = setting, family, setting.t0
        spec, layout, xp = setting.spec, setting.layout, setting.backend.xp
        stencil = spec.walk.stencil
        reach = np.abs(stencil.hops).max(axis=0)
        bounds = np.array(layout.bounds(family, spec.t))
        if not spec.period:
            # Zeros around the largest box, for the hops to read; and one length for both parities.
            bounds += np.stack([-reach, reach], axis=1)
            bounds[:, 1] += (bounds[:, 1] - bounds[:, 0] + 1) % 2
        self._frames = [
            [Grid.within(p, layout.spacing, bounds.tolist()) for p in layout.parities(family, t)]
            for t in (0, 1)
        ]
        shape, self._ghost = in3(self._frames[0][0].shape, 1), int(reach[-1])
        size = (len(family.parities), spec.walk.components, *shape[:2], shape[2] + 2 * self._ghost)
        # A phase that overflows makes the state NaN, which the controller reports.
        with np.errstate(over="ignore", invalid="ignore"):
            tables = (*self._separable(shape), self._field(shape))
        factors, survival, field = (
            None if table is None else setting.backend.upload(table) for table in tables
        )
        self._data = StencilData(
            buffers=[setting.backend.stencil_buffer(size, spec.dtype, self._ghost) for _ in range(2)],
            shape=shape,
            ghost=self._ghost,
            periodic=bool(spec.period),
            pattern=stencil.pattern,
            coefficients=xp.asarray(stencil.matrices[stencil.pattern].astype(spec.dtype)),
            sources=xp.asarray(self._sources()),
            factors=factors,
            survival=survival,
            field=field,
            nonlinearity=spec.nonlinearity,
        )
        for block in self.blocks(None):
            setting.fill(block.view(whole(block.grid.shape)), block.grid)
        if spec.period:
            state, n, g = self._data.buffers[self._t % 2], shape[2], self._ghost
            for k in (*range(-g, 0), *range(n, n + g)):
                state[..., g + k] = state[..., g + k % n]

    def _sources(self) -> np.ndarray:
        layout, hops = self._setting.layout, self._setting.spec.walk.stencil.hops
        sources = np.zeros((2, len(self._frames[0]), len(hops), 4), np.int64)
        for p, slot, h in np.ndindex(sources.shape[:3]):
            site, before = self._frames[p][slot].origin + hops[h], self._frames[1 - p]
            other = [frame.parity for frame in before].index(layout.parity(site))
            sources[p, slot, h] = other, *in3((site - before[other].origin) // layout.spacing, 0)
        return sources

    def _separable(self, shape: Sequence[int]) -> tuple[np.ndarray | None, np.ndarray | None]:
        spec = self._setting.spec
        terms = [term for term in spec.potential if isinstance(term, Linear | Step)]
        if not terms and not spec.absorber:
            return None, None
        factors, survival = np.ones((2, 2, len(self._frames[0]), 3, max(shape) + _SLACK), spec.dtype)
        for p, slot, axis in np.ndindex(2, len(self._frames[0]), spec.walk.axes):
            x = self._frames[p][slot].coordinates(axis)
            damping = spec.absorber.along(axis, x) if spec.absorber else np.ones(len(x))
            where = p, slot, axis + 3 - spec.walk.axes, slice(0, len(x))
            factors[where] = damping * np.exp(-1j * sum(term.along(axis, x) for term in terms))
            survival[where] = damping**2
        return factors, survival if spec.absorber else None

    def _field(self, shape: Sequence[int]) -> np.ndarray | None:
        setting, spec = self._setting, self._setting.spec
        terms = [term for term in spec.potential if isinstance(term, Disorder | Upload)]
        if not terms:
            return None
        field = np.zeros((2, len(self._frames[0]), *shape[:2], shape[2] + _SLACK), spec.dtype)
        for p, slot in np.ndindex(field.shape[:2]):
            frame = self._frames[p][slot]
            target = field[p, slot, *[0] * (3 - spec.walk.axes)]
            angles = np.zeros(frame.shape)
            for term in terms:
                if isinstance(term, Upload):
                    values = np.zeros((1, *frame.shape), complex)
                    paste(setting.inputs[term.id], values, frame, spec.period)
                    angles += values[0].real
            for cells in tiles(frame.shape):
                setting.pulse()
                noise = sum(term.on(frame.part(cells)) for term in terms if isinstance(term, Disorder))
                target[cells] = np.exp(-1j * (angles[cells] + noise))
        return field

    def advance(self, t: int) -> Sequence[float]:
        layout = self._setting.layout
        lost: list[float] = []
        origins = np.array([[frame.origin for frame in frames] for frames in self._frames])
        final = np.array(layout.bounds(self._family, self._setting.spec.t))
        first, growth = np.array(self._family.bounds), np.array(layout.growth) * [-1, 1]
        while self._t < t:
            times = np.arange(self._t + 1, min(t, self._t + 4096) + 1)
            bounds = np.clip(first + times[:, None, None] * growth, final[:, :1], final[:, 1:])[:, None]
            boxes = np.zeros((len(times), origins.shape[1], 3, 2), np.int64) + np.array([0, 1])
            boxes[:, :, 3 - len(first) :, 0] = -((origins[times % 2] - bounds[..., 0]) // layout.spacing)
            boxes[:, :, 3 - len(first) :, 1] = (bounds[..., 1] - origins[times % 2]) // layout.spacing + 1
            absorbed = self._setting.backend.stencil_steps(self._data, self._t, boxes)
            lost += absorbed.tolist() if self._setting.spec.absorber else []
            self._t = int(times[-1])
        return lost

    def blocks(self, window: Bounds | None) -> list[DeviceBlock]:
        state = self._data.buffers[self._t % 2][..., self._ghost :]
        pairs = zip(self._setting.layout.grids(self._family, self._t), self._frames[self._t % 2], strict=True)
        return [
            DeviceBlock.of(grid, state[slot][:, *in3(frame.cells_of(grid), slice(0, 1))])
            for slot, (grid, frame) in enumerate(pairs)
            if grid.size
        ]


def stepper(setting: Setting, family: Family) -> Evolver:
    return WeylSteps(setting, family) if setting.spec.weyl_sign else StencilSteps(setting, family)
