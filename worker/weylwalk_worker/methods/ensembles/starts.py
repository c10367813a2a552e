"""The initial states of many members."""

from collections.abc import Sequence

import numpy as np

from weylwalk.errors import InputError
from weylwalk.model.dynamics.operations import flattened, formulas_of
from weylwalk.model.formulas.evaluation import evaluate
from weylwalk.model.formulas.values import Value
from weylwalk.model.initial import Formula, Point, Wave
from weylwalk.model.job import Evolution
from weylwalk.model.lattice import Grid
from weylwalk.model.state import Block, State, paste
from weylwalk_worker.backends.arrays import Array
from weylwalk_worker.engine.kernel import on_kernel_axes
from weylwalk_worker.engine.ring import Frame
from weylwalk_worker.methods.base import Setting, flipped
from weylwalk_worker.methods.ensembles.members import Members


def start_varies(spec: Evolution) -> bool:
    """Whether the members start from different states."""
    initial, scope = spec.initial, spec.dynamics.scope
    if isinstance(initial, Formula):
        return any(scope.varies(value.re, value.im) for value in spec.formula_state(initial).spinor)
    entries = [entry for key in ("spinor", "k0") for entry in getattr(initial, key, None) or ()]
    walk = (formula for operation in flattened(spec.dynamics.walk) for formula in formulas_of(operation))
    in_band = isinstance(initial, Wave) and bool(initial.band)
    return any(isinstance(entry, str) for entry in entries) or (in_band and scope.varies(*walk))


def _from_formulas(members: Members, spinor: Sequence[Value], grids: Sequence[Grid]) -> list[np.ndarray]:
    parts, found = [part for value in spinor for part in (value.re, value.im)], []
    for grid in grids:
        leaves = {**members.environment(len(grid.shape)).on(grid, parts), "t": 0.0}
        values = [np.broadcast_to(value, (len(members), *grid.shape)) for value in evaluate(parts, leaves)]
        found.append(np.stack(values, axis=-1).reshape(len(members), -1))
    # Scaled first, so that neither huge nor tiny formulas overflow.
    largest = np.max([np.abs(rows).max(axis=1) for rows in found], axis=0)
    found = [np.ldexp(rows, -np.frexp(largest)[1][:, None]) for rows in found]
    length = np.sqrt(np.sum([np.square(rows).sum(axis=1) for rows in found], axis=0))
    return [
        np.moveaxis((rows / length[:, None]).view(complex).reshape(len(rows), *grid.shape, -1), -1, 1)
        for rows, grid in zip(found, grids, strict=True)
    ]


def _from_packets(members: Members, wave: Wave, grids: Sequence[Grid]) -> list[np.ndarray]:
    spec = members.setting.spec
    arrays = [np.zeros((len(members), spec.walk.size, *grid.shape), complex) for grid in grids]
    for n, member in enumerate(members.indices.tolist()):
        try:
            packet = spec.packet(wave, member)
            for array, grid in zip(arrays, grids, strict=True):
                packet.fill(array[n], grid)
        except InputError:
            arrays[0][n] = np.nan
    return arrays


def varying_start(members: Members) -> State:
    """The states of all of them, as one with all their components. One that cannot be made has NaN."""
    spec = members.setting.spec
    initial, axes = spec.initial, spec.walk.axes
    if isinstance(initial, Wave):
        arrays = _from_packets(members, initial, grids := spec.packet(initial).grids)
    elif isinstance(initial, Formula):
        state = spec.formula_state(initial)
        arrays = _from_formulas(members, state.spinor, grids := state.grids)
    else:
        assert isinstance(initial, Point)
        spinor = [spec.dynamics.scope.formula("initial.spinor", entry) for entry in initial.spinor or ()]
        arrays = _from_formulas(members, spinor, grids := [Grid(spec.start or (), (1,) * axes, (1,) * axes)])
    blocks = (
        Block.of(grid, array.reshape(-1, *grid.shape)) for grid, array in zip(grids, arrays, strict=True)
    )
    return State(tuple(blocks), axes, len(members) * spec.walk.size)


def in_frame(setting: Setting, frame: Frame, states: State | None) -> Array:
    """(member, wire, x, y, z) on the device: from a `varying_start`, or else the one start of all."""
    spec, grids = setting.spec, frame.held(0)
    shape, size = on_kernel_axes(grids[0].shape, 1), spec.walk.size
    if states is None:
        start = setting.backend.xp.zeros((1, size * len(grids), *shape), spec.dtype)
        for slot, grid in enumerate(grids):
            setting.fill(flipped(start[0, slot * size : (slot + 1) * size], spec.walk.axes), grid)
        return start
    slots = np.zeros((len(grids), states.components, *grids[0].shape), spec.dtype)
    for target, grid in zip(slots, grids, strict=True):
        paste(states, target, grid, spec.period)
    by_member = slots.reshape(len(grids), -1, size, *shape).swapaxes(0, 1)
    return setting.backend.upload(by_member.reshape(-1, size * len(grids), *shape))
