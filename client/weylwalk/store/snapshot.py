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
from weylwalk.store.group import Array, Group, write_group
from weylwalk.support.tables import Keys

FORMAT = "weylwalk-snapshot"


def _suffix(index: int) -> str:
    return f"_{index}" if index else ""


def write_state(store: Store, prefix: str, state: State, pulse: Callable[[], None] = lambda: None) -> Keys:
    """Publish `state`, and return its entry for a result. `pulse` is called before each chunk."""
    norms = []

    def read(block: Block, cells: Cells) -> np.ndarray:
        pulse()
        tile = np.ascontiguousarray(block.read(cells[1:]))
        norms.append(squared_norm(tile))
        if not math.isfinite(norms[-1]):
            raise InputError(f"the state is no longer finite at t = {state.t}: some input is too large")
        return tile

    arrays = {}
    for index, block in enumerate(state.blocks):
        names = [axis + _suffix(index) for axis in AXES[: state.dimension]]
        shape, chunks = block.grid.shape, tile_shape(block.grid.shape)
        arrays["psi" + _suffix(index)] = Array(
            ("component", *names),
            (state.components, *shape),
            (state.components, *chunks),
            state.dtype,
            partial(read, block),
        )
        for axis, name in enumerate(names):
            arrays[name] = Array.of(block.grid.coordinates(axis), name)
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
    entry = write_group(store, prefix, arrays, attributes)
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
