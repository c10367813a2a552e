"""States as Zarr groups: `psi(component, x, y, z)`, then `psi_1(component, x_1, ...)` for further blocks."""

import math
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from weylwalk.errors import InputError
from weylwalk.model.fields import AXES
from weylwalk.model.lattice import Cells, Grid, Reach, tile_shape
from weylwalk.model.state import Block, State, squared_norm
from weylwalk.store.base import Store
from weylwalk.store.group import Array, Files, Group, write_group
from weylwalk.support.tables import Keys

FORMAT = "weylwalk-snapshot"


def _suffix(index: int) -> str:
    return f"_{index}" if index else ""


def amplitude_arrays(state: State, norms: list[float], pulse: Callable[[], None]) -> dict[str, Array]:
    """One for each block. Reading a chunk calls `pulse`, and adds its norm to `norms`."""

    def read(block: Block, cells: Cells) -> np.ndarray:
        pulse()
        tile = np.ascontiguousarray(block.read(cells[1:]))
        norms.append(squared_norm(tile))
        if not math.isfinite(norms[-1]):
            raise InputError(f"the state is no longer finite at t = {state.t}: some input is too large")
        return tile

    return {
        "psi" + _suffix(index): Array(
            ("component", *(axis + _suffix(index) for axis in AXES[: state.dimension])),
            (state.components, *block.grid.shape),
            (state.components, *tile_shape(block.grid.shape)),
            state.dtype,
            partial(read, block),
        )
        for index, block in enumerate(state.blocks)
    }


def _coordinates(name: str, grid: Grid, axis: int) -> Array:
    line = Grid(*(values[axis : axis + 1] for values in (grid.origin, grid.spacing, grid.shape)))
    chunks = (max(1, min(line.size, 2**19)),)
    return Array(
        (name,), line.shape, chunks, np.dtype(np.int64), lambda cells: line.part(cells).coordinates(0)
    )


def write_state(
    store: Store,
    prefix: str,
    state: State,
    pulse: Callable[[], None] = lambda: None,
    *,
    stored: tuple[Files, list[float]] | None = None,
) -> Keys:
    """Publish `state`, and return its entry for a result. `pulse` is called before each chunk.

    If its amplitudes are already `stored`, these are their files and their norms.
    """
    (files, norms), arrays = stored or (None, []), {}
    for (name, psi), block in zip(amplitude_arrays(state, norms, pulse).items(), state.blocks, strict=True):
        arrays[name] = psi
        arrays |= {axis: _coordinates(axis, block.grid, a) for a, axis in enumerate(psi.dimensions[1:])}
    attributes = {
        "format": FORMAT,
        "t": state.t,
        "dimension": state.dimension,
        "components": state.components,
        "dtype": state.dtype.name,
        "period": state.period,
        "window": state.window,
        "start": state.start,
        "reach": state.reach,
        "blocks": [asdict(block.grid) for block in state.blocks],
    }
    entry = write_group(store, prefix, arrays, attributes, stored=files)
    return {**entry, "t": state.t, "norm": math.fsum(norms), "windowed": state.window is not None}


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def read_state(group: Group) -> State:
    attributes = group.attributes
    if attributes.get("format") != FORMAT:
        raise InputError(f"{group.store.location}/{group.prefix} is not a snapshot")

    def read(name: str, cells: Cells) -> np.ndarray:
        return group.read(name, (slice(None), *cells))

    blocks = tuple(
        Block(
            Grid(**{key: tuple(value) for key, value in grid.items()}),
            partial(read, "psi" + _suffix(index)),
            "store",
        )
        for index, grid in enumerate(attributes["blocks"])
    )
    return State(
        blocks,
        attributes["dimension"],
        attributes["components"],
        np.dtype(attributes["dtype"]),
        attributes["t"],
        **{key: _tuples(attributes[key]) for key in ("period", "window", "start")},
        reach=tuple(Reach(*axis) for axis in attributes.get("reach") or ()) or None,
    )
