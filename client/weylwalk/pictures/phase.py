"""The phase of each component: as marks along a line, or as hue on a plane."""

import numpy as np
from matplotlib import colormaps, colors
from matplotlib.cm import ScalarMappable

from weylwalk.errors import InputError
from weylwalk.model.fields import AXES
from weylwalk.model.lattice import Grid, hull
from weylwalk.model.state import State, paste
from weylwalk.pictures.raster import MAX_PIXELS, occupied_parities, view
from weylwalk.pictures.sheet import Sheet

FAINT = 1e-6
"""Below this share of the largest modulus, a phase is not marked: it may be rounding noise."""
_TICKS = ([-np.pi, 0, np.pi], ["−π", "0", "π"])


def _amplitudes(state: State, shown: list[int]) -> tuple[Grid, np.ndarray]:
    """(component, *shown). A phase cannot be summed, so of a window two sites thick one side is taken."""
    state.require_sites()
    bounds, parities = (
        hull([block.grid for block in state.blocks]),
        occupied_parities(state, range(state.dimension)),
    )
    first = min(parities, default=state.blocks[0].grid.parity)
    spacing = [
        2 if a not in shown or len({p[a] for p in parities}) < 2 else 1 for a in range(state.dimension)
    ]
    grid = Grid.within(first, spacing, bounds)
    if grid.size > (2 * MAX_PIXELS) ** 2:
        raise InputError(f"a phase picture shows each site, and {grid.size} are too many: crop the state")
    values = np.zeros((state.components, *grid.shape), complex)
    paste(state, values, grid)
    return grid, values.reshape(len(values), *(grid.shape[a] for a in shown))


def draw_phase(sheet: Sheet, state: State, axis: str | None, at: int | None) -> None:
    part, shown, words = view(state, "slice", axis, at)
    grid, values = _amplitudes(part, shown)
    size = np.abs(values) / (np.abs(values).max() or 1)
    thick = [a for a, (low, high) in enumerate(hull([block.grid for block in part.blocks])) if low < high]
    sides = [f"{AXES[a]} = {grid.origin[a]}" for a in thick if a not in shown]
    title = ", ".join(filter(None, (f"Phase of ψ at t = {state.t}", *sides, words)))
    if len(shown) == 1:
        axes = sheet.axes(xlabel=AXES[shown[0]], ylabel="phase", ylim=(-3.4, 3.4), title=title)
        for c, seen in enumerate(size > FAINT):
            axes.plot(
                grid.coordinates(shown[0])[seen], np.angle(values[c, seen]), ".+x"[c % 3], label=f"ψ{c}"
            )
        axes.set_yticks(*_TICKS)
        axes.legend()
        return
    hues = ScalarMappable(colors.Normalize(-np.pi, np.pi), colormaps["hsv"])
    extent = [
        x + side * grid.spacing[a] / 2 for a in shown for x, side in zip(grid.bounds[a], (-1, 1), strict=True)
    ]
    columns = int(np.ceil(np.sqrt(len(values))))
    inches = 3.2 * columns + 1.2, 3.2 * -(-len(values) // columns) + 0.4
    for c, axes in enumerate(sheet.panels(len(values), columns, inches, title)):
        rgb = hues.to_rgba(np.angle(values[c].T))[..., :3] * size[c].T[..., None]
        axes.imshow(rgb, origin="lower", extent=(extent[0], extent[1], extent[2], extent[3]))
        axes.set(xlabel=AXES[shown[0]], ylabel=AXES[shown[1]], title=f"ψ{c}")
    sheet.colour_bar(hues, "phase; brightness is |ψ|").set_ticks(_TICKS[0], labels=_TICKS[1])
