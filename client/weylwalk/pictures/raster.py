"""Probability on pixels. Where every other site is empty, a pixel spans two, so no pattern shows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from weylwalk.analysis.observables import densities, summed_onto
from weylwalk.errors import InputError, warn
from weylwalk.model.fields import AXES
from weylwalk.model.lattice import hull
from weylwalk.model.messages import brief
from weylwalk.model.state import State

MAX_PIXELS = 1200


@dataclass(frozen=True)
class Raster:
    """The probability in each pixel, and the pixels' edges in lattice coordinates."""

    values: np.ndarray
    edges: list[np.ndarray]
    axes: list[int]


def occupied_parities(state: State, axes: Sequence[int]) -> set[tuple[int, ...]]:
    """The parities, along `axes`, of the sites that hold some amplitude."""
    found: set[tuple[int, ...]] = set()
    for block in state.blocks:
        for shift in np.ndindex(*(3 - s if a in axes else 1 for a, s in enumerate(block.grid.spacing))):
            for cells in block.pieces():
                grid = block.grid.part(cells)
                steps = [3 - s if a in axes else 1 for a, s in enumerate(grid.spacing)]
                parity = tuple((grid.origin[a] + shift[a]) % 2 for a in axes)
                if parity not in found and block.read(cells)[:, *map(slice, shift, grid.shape, steps)].any():
                    found.add(parity)
    return found


def _edges(state: State, axes: Sequence[int]) -> list[np.ndarray]:
    bounds, parities, edges = hull([block.grid for block in state.blocks]), occupied_parities(state, axes), []
    for n, axis in enumerate(axes):
        lo, hi = bounds[axis]
        adjacent = any((*p[:n], 1 - p[n], *p[n + 1 :]) in parities for p in parities)
        width = 1 if adjacent and hi - lo < 2 * MAX_PIXELS else 2 * ((hi - lo) // (2 * MAX_PIXELS) + 1)
        own = {p[n] for p in parities}
        # With one parity, pixels are centred on its sites. An edge may fall on an empty site.
        start = lo - 1 - (lo - min(own)) % 2 if len(own) == 1 else lo - 0.5
        edges.append(start + width * np.arange(int(hi - start) // width + 2 - ((hi - start) % width == 0)))
    return edges


def rasterise(state: State, axes: Sequence[int]) -> Raster:
    state.require_sites()
    edges = _edges(state, axes)
    values = np.zeros([len(e) - 1 for e in edges])
    for grid, p in densities(state):
        index = np.ix_(
            *(np.searchsorted(e, grid.coordinates(a)) - 1 for a, e in zip(axes, edges, strict=True))
        )
        np.add.at(values, index, summed_onto(p, axes))
    return Raster(values, edges, list(axes))


def view(state: State, kind: str, axis: str | None, at: int | None) -> tuple[State, list[int], str]:
    """The state or a slice of it, the axes to show, and the words for it. Flattened axes are dropped."""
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
        whole = " and ".join(names[a] for a in shown)
        if at is not None and kind == "slice":
            advice = ", so give the axis to cut" if axis is None and len(shown) == 2 else ""
            warn(f"at = {at} is ignored: the picture shows all of {whole}{advice}")
        if axis is not None and names.index(axis) in shown:
            warn(f"axis = {axis!r} is ignored: it is the only one, so it is neither summed over nor cut")
        return state, shown, words
    cut = names.index(axis) if axis else 2
    shown.remove(cut)
    if kind != "slice":
        return state, shown, ", ".join(filter(None, (f"summed over {names[cut]}", words)))
    if at is None:
        held = np.concatenate([block.grid.coordinates(cut) for block in state.blocks] or [np.zeros(1, int)])
        at = int(held[np.abs(held).argmin()])
    plane = state.crop(tuple((at, at) if a == cut else None for a in range(state.dimension)))
    if not plane.blocks:
        raise InputError(
            f"no site has {names[cut]} = {at} at t = {state.t}; the sublattice changes with every step"
        )
    return plane, shown, ", ".join(filter(None, (f"{names[cut]} = {at}", words)))


def picture(state: State, kind: str, axis: str | None, at: int | None) -> tuple[Raster, str]:
    part, shown, words = view(state, kind, axis, at)
    return rasterise(part, shown), words
