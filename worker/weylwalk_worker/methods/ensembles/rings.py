"""Between the amplitudes of many members as a device holds them, and as a checkpoint stores them.

A device holds an array (member, wire, x, y, z) for each family, whose axes are rings. A checkpoint has one
`State` with the components of all the members, and so depends on no device.
"""

from collections.abc import Sequence

import numpy as np

from weylwalk.model.lattice import Grid
from weylwalk.model.state import Block, State
from weylwalk_worker.engine.kernel import on_kernel_axes
from weylwalk_worker.engine.ring import Frame
from weylwalk_worker.methods.base import Setting
from weylwalk_worker.methods.ensembles.tours import Route


def _grids(setting: Setting, route: Route, t: int) -> list[Grid]:
    return [grid for grid in setting.layout.grids(route.family, t) if grid.size]


def _index(frame: Frame, grid: Grid, t: int, components: int) -> tuple[slice | np.ndarray, ...]:
    """Where the amplitudes on `grid` lie in the device's array at time `t`."""
    slot, (first_cells,) = frame.locate(grid, np.array([t]))
    axes = zip(first_cells, on_kernel_axes(grid.shape, 1), on_kernel_axes(frame.ring.shape, 1), strict=True)
    cells = [(first + np.arange(count)) % length for first, count, length in axes]
    return slice(None), slice(slot * components, (slot + 1) * components), *np.ix_(*cells)


def from_rings(setting: Setting, routes: Sequence[Route], rings: Sequence[np.ndarray], t: int) -> State:
    """The state at `t` of the members whose arrays, one for each family, are `rings`."""
    spec = setting.spec
    blocks = []
    for route, ring in zip(routes, rings, strict=True):
        for grid in _grids(setting, route, t):
            values = ring[_index(route.frame, grid, t, spec.walk.size)]
            blocks.append(Block.of(grid, values.reshape(-1, *grid.shape)))
    return State(tuple(blocks), spec.walk.axes, len(rings[0]) * spec.walk.size, spec.dtype, t, spec.period)


def to_ring(setting: Setting, route: Route, states: Sequence[State]) -> np.ndarray:
    """The array of one family for the members of all the `states`, which are of one time."""
    spec = setting.spec
    frame = route.frame
    t = states[0].t
    members = sum(state.components for state in states) // spec.walk.size
    wires = len(frame.step.slots) * spec.walk.size
    ring = np.zeros((members, wires, *on_kernel_axes(frame.ring.shape, 1)), spec.dtype)
    for grid in _grids(setting, route, t):
        blocks = [block for state in states for block in state.blocks if block.grid == grid]
        values = np.concatenate([block.load() for block in blocks])
        shape = (members, spec.walk.size, *on_kernel_axes(grid.shape, 1))
        ring[_index(frame, grid, t, spec.walk.size)] = values.reshape(shape)
    return ring
