"""Observables of a state, computed tile by tile, so that memory does not grow with the state."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from weylwalk.analysis.moments import SMALL_NORM, Placement, density_scale_for, summarise
from weylwalk.analysis.underflow import warn_of_underflow
from weylwalk.errors import InputError
from weylwalk.model import torus
from weylwalk.model.arguments import as_real, as_vector
from weylwalk.model.fields import AXES, MAX_COORDINATE
from weylwalk.model.lattice import Grid, hull, tile_shape, tiles, torus_bounds
from weylwalk.model.messages import brief
from weylwalk.model.state import Snapshots, State, as_state, paste
from weylwalk.support.tables import Keys

if TYPE_CHECKING:
    import xarray

MAX_SHELLS = 10**8
_PENCIL_BYTES = 2**27


def densities(state: State) -> Iterator[tuple[Grid, np.ndarray]]:
    for grid, tile in state.tiles():
        yield grid, density_of(tile)


def density_of(tile: np.ndarray) -> np.ndarray:
    return (np.square(tile.real, dtype=float) + np.square(tile.imag, dtype=float)).sum(axis=0)


def summed_onto(p: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    return p.sum(axis=tuple(a for a in range(p.ndim) if a not in axes))


def observe(state: State | Snapshots) -> Keys:
    """norm, mean, covariance, spin, entropy, participation_ratio and return_probability.

    `norm` is Σ|ψ|², and the return probability is |ψ|² where the walker began. The rest are those of the
    normalised state. The entropy, between coin and position, is in bits. Spin needs 2 or 4 components.
    A state that has underflowed cannot be normalised, and gives NaN with a warning.
    """
    state = as_state(state)
    values = observables_of(state)
    warn_of_underflow(
        np.array([state.t]), np.array([values["norm"]]), np.array([values["participation_ratio"]])
    )
    return values


def observables_of(state: State) -> Keys:
    """The values of `observe`, with no warning."""
    state.require_whole("observing")
    state.require_sites()
    d, period, fourth = state.dimension, state.period, 0.0
    lines: list[list[torus.Line]] = [[] for _ in range(d)]
    rho, cross = np.zeros((state.components,) * 2, complex), np.zeros((d, d))
    middle = np.array([(lo + hi) // 2 for lo, hi in hull([block.grid for block in state.blocks])])

    def add_cross(p: np.ndarray, offsets: Sequence[np.ndarray]) -> None:
        for a, b in combinations(range(d), 2):
            cross[a, b] += offsets[a] @ summed_onto(p, (a, b)) @ offsets[b]

    for grid, tile in state.tiles():
        p, flat = density_of(tile), tile.reshape(len(tile), -1).astype(complex, copy=False)
        for a in range(d):
            lines[a].append((grid.coordinates(a), summed_onto(p, [a])))
        rho += flat @ flat.conj().T
        fourth += float(np.vdot(p, p))
        if not period:
            add_cross(p, [(grid.coordinates(a) - middle[a]).astype(float) for a in range(d)])
    places = []
    for a, (x, p) in enumerate(map(torus.merged, lines)):
        cut = torus.cut((x, p), period[a], state.reach[a] if state.reach else None) if period else middle[a]
        places.append(Placement.of((x, p[None]), np.array([cut]), period[a] if period else 0))
    if not period:
        shift = [place.offset[0] for place in places]
        cross -= np.trace(rho).real * np.triu(np.outer(shift, shift), 1)
    elif d > 1:
        # Where to open the torus is known only now.
        for grid, p in densities(state):
            add_cross(p, [place.from_mean(grid.coordinates(a))[0] for a, place in enumerate(places)])
    norm = np.trace(rho).real
    scale = 1.0
    if norm < SMALL_NORM:
        scale = density_scale_for(norm)
        fourth = sum(float(np.square(scale * p).sum()) for _, p in densities(state))
    found = summarise(
        rho[None], np.array([fourth]), cross[None], places, period, dtype=state.dtype, density_scale=scale
    )
    values = {name: rows[0] if rows.ndim > 1 else float(rows[0]) for name, rows in found.items()}
    return values | {"return_probability": float(density_of(state.at(state.start or (0,) * d)))}


def axis_numbers(state: State, axes: str) -> list[int]:
    names = AXES[: state.dimension]
    if (
        not isinstance(axes, str | list | tuple | set)
        or not axes
        or not all(isinstance(name, str) and name in tuple(names) for name in axes)
    ):
        raise InputError(f"axes must be letters taken from {names!r}, found {brief(axes)}")
    state.require_sites()
    return sorted({names.index(name) for name in axes})


def _labelled(name: str, values: np.ndarray, coordinates: dict[str, np.ndarray]) -> "xarray.DataArray":
    import xarray

    return xarray.DataArray(values, coords=coordinates, dims=list(coordinates), name=name)


def marginal(state: State | Snapshots, axes: str = "x") -> "xarray.DataArray":
    """The probability summed over every axis but `axes`, such as "z" or "xy"."""
    state = as_state(state)
    kept = axis_numbers(state, axes)
    coordinates = {AXES[a]: state.coordinates(a) for a in kept}
    values = np.zeros([len(x) for x in coordinates.values()])
    for grid, p in densities(state):
        values[np.ix_(*(np.searchsorted(coordinates[AXES[a]], grid.coordinates(a)) for a in kept))] += (
            summed_onto(p, kept)
        )
    return _labelled("probability", values, coordinates)


def _require_few_shells(state: State, middle: Sequence[float], width: float) -> None:
    if max(map(abs, middle)) > MAX_COORDINATE:
        raise InputError(f"center must lie within {MAX_COORDINATE:.0e} of the origin, found {list(middle)}")
    bounds = torus_bounds(state.period) if state.period else hull([block.grid for block in state.blocks])
    least = max(
        math.hypot(*(hi - lo for lo, hi in bounds)) / MAX_SHELLS,
        1e-18 * math.dist(middle, [lo for lo, _ in bounds]),
    )
    if not width > least:
        raise InputError(f"width must be more than {least:.3g} for this state, found {width:g}")


def radial_distribution(
    state: State | Snapshots, center: Sequence[float] | None = None, width: float = 2.0
) -> "xarray.DataArray":
    """The probability in shells of the given width, labelled by their middles.

    The centre is where the walker began, or else the origin. On a torus, distances are the shortest ones.
    """
    state = as_state(state)
    state.require_whole("the radial distribution")
    state.require_sites()
    middle = as_vector(
        "center", (state.start or (0,) * state.dimension) if center is None else center, state.dimension
    )
    width = as_real("width", width)
    _require_few_shells(state, middle, width)
    shells: dict[int, float] = {}
    for grid, p in densities(state):
        offsets = [grid.coordinates(a) - middle[a] for a in range(state.dimension)]
        if state.period:
            offsets = [(x + n / 2) % n - n / 2 for x, n in zip(offsets, state.period, strict=True)]
        index = (np.sqrt(sum(x.astype(float) ** 2 for x in np.ix_(*offsets))) / width).astype(np.int64)
        for shell, share in enumerate(
            np.bincount((index - index.min()).ravel(), p.ravel()).tolist(), int(index.min())
        ):
            shells[shell] = shells.get(shell, 0.0) + share
    order = np.arange(min(shells), max(shells) + 1)
    return _labelled(
        "probability", np.array([shells.get(i, 0.0) for i in order.tolist()]), {"r": (order + 0.5) * width}
    )


def momentum_distribution(state: State | Snapshots, axes: str = "x") -> "xarray.DataArray":
    """The probability of each momentum along `axes`, summed over the others. Those axes are held whole.

    k runs over [−π, π), or over [−π/2, π/2) along an axis on which neighbouring sites are 2 apart.
    """
    import scipy.fft

    state = as_state(state)
    state.require_whole("the momentum distribution")
    kept = axis_numbers(state, axes)
    lines: dict[tuple[int, ...], list[Grid]] = {}
    for grid in (block.grid for block in state.blocks):
        lines.setdefault(tuple(p for a, p in enumerate(grid.parity) if a not in kept), []).append(grid)
    spacing, bounds = list(state.blocks[0].grid.spacing), hull([block.grid for block in state.blocks])
    for a in kept:
        mixed = any(len({grid.parity[a] for grid in group}) > 1 for group in lines.values())
        spacing[a] = 1 if mixed or (state.period and state.period[a] % 2) else spacing[a]
    lengths = [
        (state.period[a] - 1 if state.period else bounds[a][1] - bounds[a][0]) // spacing[a] + 1 for a in kept
    ]
    values = np.zeros(lengths)
    for group in lines.values():
        frame = Grid.within(group[0].origin, spacing, hull(group))
        tile = [frame.shape[a] if a in kept else n for a, n in enumerate(tile_shape(group[0].shape))]
        while math.prod(tile) * state.components * 16 > _PENCIL_BYTES and (
            free := [a for a, n in enumerate(tile) if n > 1 and a not in kept]
        ):
            tile[free[0]] = (tile[free[0]] + 1) // 2
        for part in map(frame.part, tiles(frame.shape, tile)):
            pencil = np.zeros((state.components, *part.shape), complex)
            paste(state, pencil, part)
            for component in pencil:
                values += summed_onto(np.abs(scipy.fft.fftn(component, lengths, kept, "ortho")) ** 2, kept)
    momenta = {
        f"k{AXES[a]}": 2 * np.pi * np.fft.fftshift(np.fft.fftfreq(n, spacing[a]))
        for a, n in zip(kept, lengths, strict=True)
    }
    return _labelled("probability", np.fft.fftshift(values), momenta)


def overlap(left: State | Snapshots, right: State | Snapshots) -> complex:
    """⟨left|right⟩ = Σ_x left_x† right_x. If one state is on a torus, the other is wrapped onto it."""
    left, right = as_state(left), as_state(right)
    for state in (left, right):
        state.require_whole("an overlap")
    periods = {state.period for state in (left, right)} - {None}
    if (left.dimension, left.components) != (right.dimension, right.components) or len(periods) > 1:
        raise InputError(f"these states live in different spaces: {left!r} and {right!r}")
    if right.period and not left.period:
        return overlap(right, left).conjugate()
    total = 0j
    for grid, tile in left.tiles():
        other = np.zeros(tile.shape, complex)
        paste(right, other, grid, left.period)
        total += complex(np.vdot(tile, other))
    return total
