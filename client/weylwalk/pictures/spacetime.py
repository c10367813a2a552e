"""The probability along one axis against time. Every snapshot and every site counts."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter1d

from weylwalk.analysis.observables import axis_numbers
from weylwalk.errors import InputError
from weylwalk.pictures.colours import COLOURS, colour_bar, scale
from weylwalk.pictures.raster import Raster, rasterise
from weylwalk.pictures.request import Request
from weylwalk.pictures.sheet import RESOLUTION, Sheet

_OVERSAMPLING = 3
_CELLS = _OVERSAMPLING * RESOLUTION
"""Along each side of the image. Matplotlib averages them into the pixels that it has."""


def _overlaps(start: float, end: float, edges: np.ndarray) -> np.ndarray:
    """The share of each cell between `edges` that lies in the interval from `start` to `end`."""
    return np.diff(np.clip(edges, start, end)) / np.diff(edges)


def _density(raster: Raster, edges: np.ndarray) -> np.ndarray:
    """The mean probability per unit length in each cell between `edges`.

    Each cell adds up its own pieces. Differences of a running sum would lose faint tails to rounding.
    """
    (own,) = raster.edges
    cuts = np.union1d(own, edges[(edges > own[0]) & (edges < own[-1])])
    starts = cuts[:-1]
    densities = raster.values / np.diff(own)
    pieces = densities[np.searchsorted(own, starts, "right") - 1] * np.diff(cuts)
    cells = np.searchsorted(edges, starts, "right") - 1
    return np.bincount(cells, pieces, len(edges) - 1) / np.diff(edges)


def _image(rasters: Sequence[Raster | None], bounds: np.ndarray, x_edges: np.ndarray) -> np.ndarray:
    """The mean density in each cell (t, x). Raster n lasts from `bounds[n]` to `bounds[n + 1]`."""
    t_edges = np.linspace(bounds[0], bounds[-1], _CELLS + 1)
    image = np.zeros((_CELLS, len(x_edges) - 1))
    for raster, (start, end) in zip(rasters, pairwise(bounds), strict=True):
        if raster is not None:
            shares = _overlaps(start, end, t_edges)
            rows = np.flatnonzero(shares)
            image[rows] += np.outer(shares[rows], _density(raster, x_edges))
    return image


def draw_spacetime(sheet: Sheet, request: Request) -> None:
    """Draw each snapshot as a row, which reaches half way to its neighbours. An empty window is black."""
    axis = request.axis or "x"
    times = np.array(request.times(), float)
    if len(times) < 2:
        raise InputError("a spacetime picture needs several snapshots: set snapshot_every")
    states = map(request.state_at, request.times())
    rasters = [rasterise(state, axis_numbers(state, axis)) if state.blocks else None for state in states]
    held = [raster.edges[0] for raster in rasters if raster is not None]
    if not held:
        raise InputError("no snapshot of this result holds a site")
    left = min(edges[0] for edges in held)
    right = max(edges[-1] for edges in held)
    bounds = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
    image = _image(rasters, bounds, np.linspace(left, right, _CELLS + 1))

    if np.diff(times).min() * RESOLUTION < times[-1] - times[0]:
        # A plain mean over each row would turn motion that is too fast to show into slow, false stripes.
        image = gaussian_filter1d(image, _OVERSAMPLING * 2 / 3, axis=0)[1::_OVERSAMPLING]
        sheet.note(f"{len(times)} snapshots, averaged into {RESOLUTION} rows")

    # The first rows of a point source would leave the rest black.
    first_counted = (bounds[len(times) // 4] - bounds[0]) / (bounds[-1] - bounds[0])
    top = image[int(np.ceil(first_counted * (len(image) - 1))) :].max()
    axes = sheet.axes(xlabel=axis, ylabel="t", facecolor="black", title="Probability in space and time")
    shown = axes.imshow(
        image,
        COLOURS,
        scale(top, request.log),
        aspect="auto",
        origin="lower",
        extent=(left, right, bounds[0], bounds[-1]),
        interpolation="hanning",
        interpolation_stage="data",
    )
    colour_bar(sheet, shown, "probability per unit length", image)
