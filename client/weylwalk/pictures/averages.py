"""Pictures across parameters: a heat map of an observable, and averaged distributions."""

import math

import numpy as np
import xarray
from matplotlib import colors

from weylwalk.errors import InputError
from weylwalk.model.fields import AXES
from weylwalk.model.messages import brief
from weylwalk.pictures.request import Request, at_points, caption, note_points_left_out
from weylwalk.pictures.series import draw_band, named_column
from weylwalk.pictures.sheet import RESOLUTION, Sheet
from weylwalk.results.result import BatchResult, Result


def _chosen(request: Request) -> tuple[str, xarray.DataArray, xarray.DataArray | None]:
    """The variable's name, and its values and errors at one time."""
    source = request.source if isinstance(request.source, BatchResult) else request.of(Result)
    data, name = source.observe(mean=True), request.variable or f"mean_{request.axis or 'x'}"
    if request.t is not None and request.t not in data["t"]:
        raise InputError(f"the series has no t = {request.t}")
    data = data.isel(t=-1) if request.t is None else data.sel(t=request.t)
    values, errors = named_column(data, name)
    return name, values.squeeze(), errors if errors is None else errors.squeeze()


def _positions(values: xarray.DataArray, dimension: object) -> tuple[np.ndarray, str]:
    labels, name = values[dimension].values, str(dimension).replace("$", r"\$")
    return (labels, name) if labels.dtype.kind in "iuf" else (np.arange(len(labels)), f"index of {name}")


def _block_means(values: np.ndarray, sizes: list[int]) -> np.ndarray:
    """The means over blocks of these sizes, one for each axis. The last block may be smaller."""
    for axis, size in enumerate(sizes):
        blocks = np.split(values, range(size, values.shape[axis], size), axis)
        values = np.stack([block.mean(axis) for block in blocks], axis)
    return values


def draw_map(sheet: Sheet, request: Request) -> None:
    name, values, errors = _chosen(request)
    if not 1 <= values.ndim <= 2:
        raise InputError(f"a map needs one or two parameters that vary, found {values.ndim}")
    places, labels = zip(*(_positions(values, dimension) for dimension in values.dims), strict=True)
    order = np.ix_(*map(np.argsort, places))
    shown = values.values[order]
    x, *y = map(np.sort, places)
    axes = sheet.axes(xlabel=labels[0], title=f"{name} at t = {int(values['t'])}")
    if request.log and not (shown > 0).any():
        raise InputError(f"{name} is nowhere above 0, so it has no logarithmic scale")
    if not y:
        draw_band(
            axes, x, (shown, shown * np.nan if errors is None else errors.values[order]), {"marker": "."}
        )
        axes.set(ylabel=name, yscale="log" if request.log else "linear")
        return
    # Matplotlib would leave out cells that are narrower than a pixel.
    sizes = [math.ceil(length / RESOLUTION) for length in shown.shape]
    if max(sizes) > 1:
        sheet.note(f"each cell is the mean of {sizes[0]} × {sizes[1]} points")
        shown = _block_means(shown, sizes)
        x = _block_means(x, sizes[:1])
        y = [_block_means(y[0], sizes[1:])]
    signed = (shown < 0).any() and (shown > 0).any() and not request.log
    norm = colors.CenteredNorm() if signed else colors.LogNorm() if request.log else colors.Normalize()
    mesh = axes.pcolormesh(x, *y, shown.T, cmap="RdBu_r" if signed else "magma", norm=norm, rasterized=True)
    axes.set_ylabel(labels[1])
    sheet.colour_bar(mesh, name)


def draw_distribution(sheet: Sheet, request: Request) -> None:
    """The errors of sites are not independent, so a sum over other axes has no band."""
    result, axis = request.of(Result), request.axis or "x"
    distribution = result.distribution(request.t)
    if axis not in AXES or axis not in distribution.dims:
        raise InputError(f"this walk has no axis {brief(axis)}")
    if not distribution.size:
        raise InputError(f"the distribution at t = {distribution.attrs['t']} holds no site in its window")
    axes = sheet.axes(
        xlabel=axis, ylabel="probability", title=f"Probability at t = {distribution.attrs['t']}"
    )
    note_points_left_out(sheet, result)
    for point, p in at_points(result, distribution):
        line = p.sum([name for name in p.dims if name != axis], skipna=False).values
        errors = p["standard_error"].values if p.ndim == 1 else line * np.nan
        draw_band(axes, p[axis], (line, errors), {"label": caption(point), "linewidth": 1.2})
    if request.log and (top := axes.dataLim.y1) > 0:
        axes.set(yscale="log", ylim=(1e-8 * top, 2 * top))
    if point:
        axes.legend(fontsize="small")
