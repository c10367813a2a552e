"""Small pictures of probability, for a notebook. Brightness and height are relative to the peak."""

import io
from collections.abc import Iterable

import numpy as np

from weylwalk.model.lattice import Grid, hull

PIXELS = 160
MOST_BYTES = {"memory": 2**30, "store": 2**28, "elsewhere": 2**28}
"""Merely looking at a state reads no more than this, by where it is."""


def png_of(p: np.ndarray) -> bytes:
    """A heat map of p(x, y), or the bars of p(x)."""
    from matplotlib import colormaps
    from PIL import Image

    p = p / (p.max() or 1)
    shades = np.sqrt(p) if p.ndim == 2 else 0.8 * (p[:, None] > np.linspace(0, 1, PIXELS // 2) + 1e-9)
    image, file = Image.fromarray(colormaps["magma"](shades.T[::-1], bytes=True)), io.BytesIO()
    size = (PIXELS, PIXELS) if p.ndim == 2 else (2 * PIXELS, PIXELS // 2)
    image.resize(size, Image.Resampling.NEAREST).save(file, "PNG")
    return file.getvalue()


def thumbnail(grids: list[Grid], tiles: Iterable[tuple[Grid, np.ndarray]]) -> tuple[bytes, list[int]]:
    """Over the first two axes that have any length, which it returns too. Pixels have an even width."""
    bounds = hull(grids)
    shown = [axis for axis, (lo, hi) in enumerate(bounds) if hi - lo > 1][:2] or [0]
    spans = [(lo, hi - lo, 2 * ((hi - lo) // (2 * PIXELS) + 1)) for lo, hi in map(bounds.__getitem__, shown)]
    p = np.zeros([length // width + 1 for _, length, width in spans])
    for grid, tile in tiles:
        others = (0, *(axis + 1 for axis in range(len(bounds)) if axis not in shown))
        pixels = (
            (grid.coordinates(axis) - lo) // width for axis, (lo, _, width) in zip(shown, spans, strict=True)
        )
        np.add.at(p, np.ix_(*pixels), np.square(np.abs(tile), dtype=float).sum(axis=others))
    return png_of(p), shown
