"""Pictures of observables against time. A mean over realisations has a band of one standard error."""

from itertools import cycle

import numpy as np
import xarray
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from weylwalk.analysis.labelled import flat_columns
from weylwalk.errors import InputError
from weylwalk.model.messages import brief, suggestion
from weylwalk.model.series import ERROR
from weylwalk.pictures.request import MAX_CURVES, Request
from weylwalk.pictures.sheet import Sheet
from weylwalk.results.result import BatchResult, Result
from weylwalk.support.tables import Keys

_LINES = ("-", "--", ":")
Curve = tuple[np.ndarray, np.ndarray]
"""Values and their standard errors, which are NaN where there are none."""


def draw_band(axes: Axes, x: ArrayLike, curve: Curve, look: Keys) -> None:
    values, errors = curve
    (line,) = axes.plot(x, values, **look)
    if np.isfinite(errors).any():
        axes.fill_between(x, values - errors, values + errors, color=line.get_color(), alpha=0.3, linewidth=0)


def _curve(data: xarray.Dataset, name: str, **labels: str) -> Curve:
    values = data[name].sel(labels).values
    return values, data[name + ERROR].sel(labels).values if "realisations" in data.coords else values * np.nan


def _width(data: xarray.Dataset, axis: str) -> Curve:
    """In an ensemble, that of the averaged distribution: the scatter of the members' means adds to it."""
    variance, error = _curve(data, "covariance", axis=axis, other_axis=axis)
    if (count := int(data.coords.get("realisations", 1))) > 1:
        scatter = (count - 1) * _curve(data, "mean", axis=axis)[1] ** 2
        variance, error = variance + scatter, np.hypot(error, scatter * np.sqrt(2 / (count - 1)))
    width = np.sqrt(variance)
    return width, error / np.where(width > 0, 2 * width, 1)


def _axes_of(request: Request, data: xarray.Dataset, *, several: bool) -> list[str]:
    names = [request.axis or "x"] if several or request.axis else data["axis"].values.tolist()
    if not set(names) <= set(data["axis"].values):
        raise InputError(f"this walk has no axis {brief(request.axis)}")
    return names


def _legend(axes: Axes) -> None:
    if 0 < len(axes.lines) <= MAX_CURVES + 2:
        axes.legend(fontsize="small")


def named_column(data: xarray.Dataset, name: str) -> tuple[xarray.DataArray, xarray.DataArray | None]:
    """Find a column such as mean_x, and its standard errors if it has any."""
    columns = flat_columns(data)
    if name not in columns:
        raise InputError(f"the series has no variable {brief(name)}; {suggestion(name, columns)}")
    values = columns[name]
    return values, columns.get(name.replace(str(values.name), f"{values.name}{ERROR}", 1))


def draw_variable(sheet: Sheet, request: Request, name: str) -> None:
    """Draw one column of the series against time, for each job and each point that has it."""
    curves = request.curves(sheet)
    having = [(caption, data) for caption, data in curves if name in flat_columns(data)]
    axes = sheet.axes(xlabel="t", ylabel=name)
    for caption, data in having or curves:
        values, errors = named_column(data, name)
        curve = (values.values, values.values * np.nan if errors is None else errors.values)
        draw_band(axes, data["t"], curve, {"label": caption, "marker": "." if data.sizes["t"] < 30 else ""})
    if len(having) < len(curves):
        sheet.note(f"{len(having)} of {len(curves)} series have {name}")
    if request.log:
        if not axes.dataLim.y1 > 0:
            raise InputError(f"{name} is nowhere above 0, so it has no logarithmic scale")
        axes.set_yscale("log")
        for line in axes.lines:
            # Zeros at every other step would leave no line between the values that can be shown.
            t, shown = map(np.asarray, line.get_data())
            if not (shown > 0).all():
                line.set(data=(t[shown > 0], shown[shown > 0]), marker=".", linestyle="")
    elif axes.dataLim.height < 1e-9 * abs(axes.dataLim.y1):
        # A constant is shown as one, and not as its rounding noise.
        axes.set_ylim(*sorted((0, 2 * axes.dataLim.y1)))
    if any(caption for caption, _ in having):
        _legend(axes)


def draw_series(sheet: Sheet, request: Request) -> None:
    """Draw the variable that was asked for, or else a panel for each of the usual ones."""
    if request.variable:
        draw_variable(sheet, request, request.variable)
        return
    curves, source = request.curves(sheet), request.source
    several = isinstance(source, BatchResult) or any(caption for caption, _ in curves)
    results = source if isinstance(source, BatchResult) else [request.of(Result)]
    measures = list(dict.fromkeys(name for one in results for name in one.record["job"].get("measure", ())))
    panels = sheet.panels(4 + bool(measures), 1, (7, 10 if measures else 8))
    for (caption, data), style in zip(curves, cycle(range(10)), strict=False):
        t, look = data["t"].values, {"color": f"C{style}"} if several else {}
        look |= {"marker": "." if len(t) < 30 else ""}
        for name, line in zip(_axes_of(request, data, several=several), _LINES, strict=False):
            own = look | {"linestyle": line, "label": caption or name}
            draw_band(panels[0], t, _curve(data, "mean", axis=name), own)
            draw_band(panels[1], t, _width(data, name), own)
        draw_band(panels[2], t, _curve(data, "entropy"), look)
        draw_band(panels[3], t, _curve(data, "norm"), look | {"label": "norm"})
        if "absorbed" in data and not several:
            draw_band(panels[3], t, _curve(data, "absorbed"), look | {"label": "absorbed"})
            panels[3].legend()
        for name, line in zip((name for name in measures if name in data), cycle(_LINES)):
            draw_band(panels[4], t, _curve(data, name), look | {"label": name, "linestyle": line})
    if measures:
        panels[4].set_ylabel("measures")
        panels[4].legend(handles=panels[4].lines[: len(measures)], fontsize="small")
    along = f" along {request.axis or 'x'}" if several else ""
    labels = f"mean{along}", f"width{along}", "entropy (bits)", "probability"
    for panel, label in zip(panels, labels, strict=False):
        panel.set_ylabel(label)
    for panel in panels[:3]:
        # A constant is shown as one, and not as its rounding noise.
        if panel.dataLim.height < 1e-9:
            panel.set_ylim(panel.dataLim.y0 - 0.5, panel.dataLim.y0 + 0.5)
    if request.log:
        panels[1].set_yscale("log")
    panels[-1].set_xlabel("t")
    panels[3].set(ylim=(-0.05, 1.05 * max(1, panels[3].dataLim.y1)))
    _legend(panels[0])


def draw_width(sheet: Sheet, request: Request) -> None:
    curves = request.curves(sheet)
    several = any(caption for caption, _ in curves)
    along = f" along {request.axis or 'x'}" if several or request.axis else ""
    axes = sheet.axes(xlabel="t", ylabel=f"width{along}", title="Spreading")
    for caption, data in curves:
        for name in _axes_of(request, data, several=several):
            t, (width, error) = data["t"].values, _width(data, name)
            if (shown := (t > 0) & (width > 0)).sum() > 1:
                draw_band(axes, t[shown], (width[shown], error[shown]), {"label": caption or name})
    if not axes.lines:
        raise InputError(
            "a picture of the width needs one above 0 at two times after t = 0: set observe_every"
        )
    axes.set(xscale="log", yscale="log")
    axes.set(xlim=(ends := np.array(axes.get_xlim())), ylim=axes.get_ylim())
    axes.plot(ends, ends, "k--", linewidth=0.8, label="t, ballistic")
    axes.plot(ends, np.sqrt(ends), "k:", linewidth=0.8, label="√t, diffusive")
    _legend(axes)


def draw_velocity(sheet: Sheet, request: Request) -> None:
    batch = request.of(BatchResult)
    if len(batch.axes) != 1:
        raise InputError(f"a velocity picture needs a sweep of one parameter, found {len(batch.axes)}")
    mean, ((name, values),) = batch.observe(mean=True)["mean"], batch.axes.items()
    if mean.ndim > 3:
        raise InputError("a velocity picture needs one parameter, and these ensembles have more in `over`")
    if len(mean["t"]) < 2:
        raise InputError("a velocity needs two times: set observe_every")
    slopes = mean.polyfit("t", 1)["polyfit_coefficients"].sel(degree=1)
    try:
        numbers = np.array(values, float).reshape(len(values), -1)
        x, name = (
            (numbers[:, 0], name) if numbers.shape[1] == 1 else (np.linalg.norm(numbers, axis=1), f"|{name}|")
        )
    except (TypeError, ValueError):
        x, name = np.arange(len(values)), f"index of {name}"
    axes = sheet.axes(
        xlabel=name, ylabel="velocity (coordinates per step)", title="Slope of the mean position"
    )
    for axis, style in zip(slopes["axis"].values, ("o-", "x--", "s:"), strict=False):
        axes.plot(x, slopes.sel(axis=axis), style, label=axis)
    axes.legend()
