"""The colour scale of pictures of probability."""

from typing import Any

import numpy as np
from matplotlib import colormaps, colors

from weylwalk.pictures.sheet import Sheet

DECADES = 8
"""A logarithmic scale spans so many powers of ten."""
COLOURS = colormaps["magma"].with_extremes(bad="black", under="black")


def scale(top: float, log: bool) -> colors.Normalize:
    """Make a linear or logarithmic scale that ends at `top`."""
    top = top or 1.0
    return colors.LogNorm(top * 10.0**-DECADES, top) if log else colors.Normalize(0, top)


def colour_bar(sheet: Sheet, image: Any, label: str, values: np.ndarray) -> None:
    """Add an image's colour bar. An arrow and a word mark an end of the scale that some values lie beyond."""
    above = bool((values > image.norm.vmax).any())
    below = bool(((values > 0) & (values < image.norm.vmin)).any())
    extend = ("neither", "min", "max", "both")[below + 2 * above]
    sheet.colour_bar(image, label + " (clipped)" * (above or below), extend=extend)
