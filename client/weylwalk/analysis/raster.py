"""Probability on pixels. Each is an even number of coordinates wide, so sublattices leave no pattern."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from weylwalk.analysis.observables import densities, summed_onto
from weylwalk.errors import InputError
from weylwalk.model.fields import AXES, brief
from weylwalk.model.lattice import hull
from weylwalk.model.state import State

MAX_PIXELS = 1200


@dataclass(frozen=True)
class Raster:
    """The probability in each pixel, and the pixels' edges in lattice coordinates."""

    values: np.ndarray
    edges: list[np.ndarray]
    axes: list[int]


def rasterise(state: State, axes: Sequence[int]) -> Raster:
    state.require_sites()
    grids, edges = [block.grid for block in state.blocks], []
    for axis in axes:
        lo, hi = hull(grids)[axis]
        alone = all(grid.spacing[axis] == 2 and (grid.origin[axis] - lo) % 2 == 0 for grid in grids)
        width = 2 * ((hi - lo) // (2 * MAX_PIXELS) + 1)
        edges.append(lo - (1 if alone else 0.5) + width * np.arange((hi - lo) // width + 2))
    values = np.zeros([len(e) - 1 for e in edges])
    for grid, p in densities(state):
        index = np.ix_(
            *(np.searchsorted(e, grid.coordinates(a)) - 1 for a, e in zip(axes, edges, strict=True))
        )
        np.add.at(values, index, summed_onto(p, axes))
    return Raster(values, edges, list(axes))


def picture(state: State, kind: str, axis: str | None, at: int | None) -> tuple[Raster, str]:
    """A projection or a slice, and the words for it. Axes that a window has flattened are dropped."""
    names = AXES[: state.dimension]
    if axis is not None and (len(axis) != 1 or axis not in names):
        raise InputError(f"axis must be one of {', '.join(names)}, found {brief(axis)}")
    flat = [a for a, limits in enumerate(state.window or ()) if limits and limits[1] - limits[0] <= 1]
    shown = [a for a in range(state.dimension) if a not in flat] or [0]
    words = "window only" if state.window else ""
    if (
        len(shown) == 1
        or (axis is None and len(shown) == 2)
        or (axis is not None and names.index(axis) in flat)
    ):
        return rasterise(state, shown), words
    cut = names.index(axis) if axis else 2
    shown.remove(cut)
    if kind != "slice":
        return rasterise(state, shown), ", ".join(filter(None, (f"summed over {names[cut]}", words)))
    if at is None:
        held = np.concatenate([block.grid.coordinates(cut) for block in state.blocks] or [np.zeros(1, int)])
        at = int(held[np.abs(held).argmin()])
    plane = state.crop(tuple((at, at) if a == cut else None for a in range(state.dimension)))
    if not plane.blocks:
        raise InputError(
            f"no site has {names[cut]} = {at} at t = {state.t}; the sublattice changes with every step"
        )
    return rasterise(plane, shown), ", ".join(filter(None, (f"{names[cut]} = {at}", words)))
