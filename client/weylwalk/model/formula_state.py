"""The amplitudes of an initial state that is given by formulas."""

import math
from functools import partial
from itertools import product

import numpy as np

from weylwalk.errors import InputError
from weylwalk.model.environment import Environment
from weylwalk.model.formulas.evaluation import evaluate
from weylwalk.model.formulas.graph import AXES
from weylwalk.model.formulas.scope import Scope
from weylwalk.model.initial import Formula
from weylwalk.model.lattice import Cells, Grid, Period, lattice_spacing, tile_shape, tiles, torus_bounds
from weylwalk.model.state import Block, State, squared_norm
from weylwalk.model.walks import Walk

_TILE_SITES = 2**15


class FormulaState:
    """`grids` hold every site of the walk in the box. `spinor` is not normalised."""

    def __init__(self, initial: Formula, walk: Walk, period: Period, scope: Scope) -> None:
        self.spinor = [
            scope.formula(f"initial.spinor[{c}]", entry, without=("density",))
            for c, entry in enumerate(initial.spinor)
        ]
        if all(value.literal == 0 for value in self.spinor):
            raise InputError("initial.spinor: must not be zero, since it is normalised")
        bounds, spacing = [], lattice_spacing(walk.axes, period)
        for axis, limits in enumerate(initial.bounds(walk.axes)):
            if period:
                first, last = torus_bounds(period)[axis]
                limits = (limits[0], min(limits[1], last)) if limits else (first, last)
            if limits is None:
                name = AXES[axis]
                raise InputError(
                    f"initial.{name} is missing: a formula needs a torus, or a box such as {name} = [-30, 30]"
                )
            bounds.append(limits)
        parities = [p for p in product(*map(range, spacing)) if len({*p}) == 1 or not walk.body_centred]
        self.grids = [grid for parity in parities if (grid := Grid.within(parity, spacing, bounds)).size]
        if not self.grids:
            raise InputError(
                "the box of the initial state holds no site: coordinates must be all even or all odd"
            )

    def values(self, environment: Environment, grid: Grid) -> np.ndarray:
        """(component, x, y, z), or an error that names a site at which it is not finite."""
        parts = [part for value in self.spinor for part in (value.re, value.im)]
        psi = np.empty((len(self.spinor), *grid.shape), complex)
        for cells in tiles(grid.shape, tile_shape(grid.shape, _TILE_SITES)):
            found = evaluate(parts, {**environment.on(grid.part(cells), parts), "t": 0.0})
            for component, re, im in zip(psi, found[::2], found[1::2], strict=True):
                component[cells].real, component[cells].imag = re, im
        if not np.isfinite(psi).all():
            c, *cell = np.argwhere(~np.isfinite(psi))[0].tolist()
            site = ", ".join(f"{AXES[a]} = {grid.coordinates(a)[i]}" for a, i in enumerate(cell))
            value = "NaN" if np.isnan(psi[c, *cell]) else "inf"
            raise InputError(f"initial.spinor[{c}]: must be finite, found {value} at {site}")
        return psi

    def state(self, environment: Environment) -> State:
        """The normalised state, computed whenever it is read. The norm takes one pass over it."""
        norms = []
        for grid in self.grids:
            for cells in tiles(grid.shape):
                parts = self.values(environment, grid.part(cells)).view(float)
                exponent = math.frexp(np.abs(parts).max())[1]
                if norm := squared_norm(np.ldexp(parts, -exponent).view(complex)):
                    norms.append((exponent, norm))
        if not norms:
            raise InputError("initial.spinor is zero at every site of its box")
        # The scale is kept as a power of two, so that neither huge nor tiny formulas overflow.
        largest = max(exponent for exponent, _ in norms)
        length = math.sqrt(math.fsum(math.ldexp(norm, 2 * (exponent - largest)) for exponent, norm in norms))

        def read(grid: Grid, cells: Cells) -> np.ndarray:
            parts = self.values(environment, grid.part(cells)).view(float)
            return (np.ldexp(parts, -largest) / length).view(complex)

        blocks = tuple(Block(grid, partial(read, grid)) for grid in self.grids)
        return State(blocks, len(self.grids[0].shape), len(self.spinor))
