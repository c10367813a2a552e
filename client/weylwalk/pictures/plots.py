"""Pictures, drawn with no display and no global state."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from weylwalk.analysis.bands import frequencies
from weylwalk.analysis.observables import radial_distribution
from weylwalk.errors import InputError, warn
from weylwalk.model.arguments import as_flag, as_path, as_text, as_whole
from weylwalk.model.dynamics.operations import flattened, formulas_of
from weylwalk.model.fields import AXES
from weylwalk.model.job import Evolution
from weylwalk.model.messages import brief, suggestion
from weylwalk.model.state import State
from weylwalk.pictures import averages, graphs, series
from weylwalk.pictures.colours import COLOURS, colour_bar, scale
from weylwalk.pictures.phase import draw_phase
from weylwalk.pictures.raster import Raster, picture
from weylwalk.pictures.request import Request, is_ensemble
from weylwalk.pictures.sheet import Sheet
from weylwalk.pictures.spacetime import draw_spacetime
from weylwalk.results.result import BatchResult, Result
from weylwalk.store.local import replacing
from weylwalk.support.tables import Keys

MAX_FRAMES = 200
FEW_SITES = 64
"""Up to this many are drawn as marks: a line would show values between them, where there are none."""


def _centres(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def _style(count: int) -> Keys:
    few = count <= FEW_SITES
    return {"marker": "o" if few else "", "linestyle": "" if few else "-", "markersize": 4, "linewidth": 1.2}


def _draw(sheet: Sheet, raster: Raster, log: bool, top: float) -> Any:
    axes = sheet.axes(xlabel=AXES[raster.axes[0]])
    label = "probability per " + " × ".join(f"{e[1] - e[0]:g}" for e in raster.edges) + " cell"
    if len(raster.axes) == 1:
        axes.set(
            ylabel=label,
            xlim=raster.edges[0][[0, -1]] + [-0.5, 0.5],
            yscale="log" if log else "linear",
            ylim=(scale(top, log).vmin, (top or 1) * (2 if log else 1.05)),
        )
        return axes.plot(_centres(raster.edges[0]), raster.values, **_style(len(raster.values)))[0]
    x, y = raster.edges
    square = 0.2 < (x[-1] - x[0]) / (y[-1] - y[0]) < 5
    image = axes.imshow(
        raster.values.T, COLOURS, scale(top, log), origin="lower", extent=(x[0], x[-1], y[0], y[-1])
    )
    axes.set(ylabel=AXES[raster.axes[1]], facecolor="black", aspect="equal" if square else "auto")
    colour_bar(sheet, image, label, raster.values)
    return image


def _title(t: int, words: str) -> str:
    return f"|ψ|² at t = {t}" + (f", {words}" if words else "")


def _density(sheet: Sheet, request: Request) -> None:
    state = request.state()
    raster, words = picture(state, request.kind, request.axis, request.at)
    _draw(sheet, raster, request.log, raster.values.max()).axes.set_title(_title(state.t, words))


def _radial(sheet: Sheet, request: Request) -> None:
    state = request.state()
    shells = radial_distribution(state)
    axes = sheet.axes(
        xlabel="r", ylabel="probability per shell of width 2", title=_title(state.t, "by distance")
    )
    axes.plot(shells["r"], shells, **_style(len(shells)))
    axes.set_yscale("log" if request.log else "linear")


def _dispersion(sheet: Sheet, request: Request) -> None:
    record = request.of(Result).record
    if record["kind"] not in ("evolution", "ensemble"):
        raise InputError("a dispersion picture needs the result of an evolution")
    spec, k = Evolution.parse(record["job"]), np.linspace(-np.pi, np.pi, 801)
    if spec.dynamics.scope.varies(*(f for op in flattened(spec.dynamics.walk) for f in formulas_of(op))):
        raise InputError("the members of this ensemble have different walks: draw the dispersion of one")
    walk, stencil = spec.walk, spec.walk.stencil(spec.dynamics.scope)
    name = {"weyl": "Weyl", "dirac": "Dirac", "layers": "layered"}.get(walk.kind, walk.kind)
    axes = sheet.axes(xlabel="k", ylabel="ω", title=f"Dispersion of the free {name} walk")
    for n in range(1, walk.axes + 1):
        direction = (np.arange(walk.axes) < n).astype(int)
        omega = np.sort(frequencies(np.linalg.eigvals(stencil.symbol(k[:, None] * direction))))
        lines = axes.plot(k, omega, ".", markersize=1.5, color=f"C{n - 1}")
        lines[0].set_label(f"k · {tuple(direction.tolist())}")
    axes.legend(markerscale=6, loc="upper right")


def _animate(sheet: Sheet, request: Request, path: Path) -> None:
    """The figure is built once; each frame swaps its data. Brightness is relative to each frame's peak."""
    kind = "projection" if request.at is None else "slice"
    times = request.times()
    stride = (len(times) - 1) // MAX_FRAMES + 1
    states = map(request.state_at, times[::-stride][::-1])
    frames = [(state.t, *picture(state, kind, request.axis, request.at)) for state in states if state.blocks]
    if not frames:
        raise InputError("no snapshot of this result holds a site")
    canvas, images = FigureCanvasAgg(figure := sheet.figure), []
    artist = _draw(sheet, frames[-1][1], request.log, 1.0)
    if stride > 1:
        sheet.note(f"one in {stride} of {len(times)} snapshots")
        warn(
            f"the animation shows one in {stride} of the {len(times)} snapshots, so periodic motion may seem "
            "slower or reversed: kind 'spacetime' takes them all"
        )
    sheet.write_notes()
    limits = [
        (min(r.edges[a][0] for _, r, _ in frames), max(r.edges[a][-1] for _, r, _ in frames))
        for a in range(len(frames[0][1].axes))
    ]
    figure.axes[-1].set_ylabel("probability, relative to its peak")
    for t, raster, words in frames:
        values = raster.values / (raster.values.max() or 1)
        if len(limits) == 1:
            artist.set(data=(_centres(raster.edges[0]), values), **_style(len(values)))
        else:
            artist.set(data=values.T, extent=[edge for edges in raster.edges for edge in edges[[0, -1]]])
        artist.axes.set(title=_title(t, words), **dict(zip(("xlim", "ylim"), limits, strict=False)))
        canvas.draw()
        figure.set_layout_engine("none")
        images.append(
            Image.fromarray(np.asarray(canvas.buffer_rgba()))
            .convert("RGB")
            .quantize(method=Image.Quantize.FASTOCTREE)
        )
    images[0].save(path, "GIF", save_all=True, append_images=images[1:], duration=120, loop=0)


_KINDS: dict[str, Callable[[Sheet, Request], None]] = {
    "projection": _density,
    "slice": _density,
    "phase": lambda sheet, request: draw_phase(sheet, request.amplitudes(), request.axis, request.at),
    "radial": _radial,
    "spacetime": draw_spacetime,
    "series": series.draw_series,
    "width": series.draw_width,
    "velocity": series.draw_velocity,
    "map": averages.draw_map,
    "distribution": averages.draw_distribution,
    "dispersion": _dispersion,
}


_OPTIONS = {
    "projection": {"t", "axis", "log"},
    "slice": {"t", "axis", "at", "log"},
    "phase": {"t", "axis", "at"},
    "radial": {"t", "log"},
    "spacetime": {"axis", "log"},
    "series": {"axis", "log", "variable"},
    "width": {"axis", "log"},
    "velocity": set(),
    "map": {"t", "axis", "log", "variable"},
    "distribution": {"t", "axis", "log"},
    "dispersion": set(),
    "animation": {"axis", "at", "log"},
    "distance": {"t", "log"},
    "drawing": {"t", "log"},
}
"""The options that apply to each kind of picture."""


def usual_kind(
    source: State | Result | BatchResult, variable: str | None = None, at: int | None = None
) -> str:
    """Choose the kind of picture that suits a source and the options that were given."""
    if graphs.is_graph(source):
        return "series"
    if isinstance(source, BatchResult):
        return "map" if variable else "series"
    ensemble = (
        source.record["job"]["ensemble"] if isinstance(source, Result) and is_ensemble(source) else None
    )
    if variable:
        return "map" if ensemble and ensemble["over"] else "series"
    if at is not None:
        return "slice"
    if ensemble:
        return "map" if len(ensemble["over"]) == 2 else "series"
    return "projection"


def _warn_of_unused_options(request: Request) -> None:
    """Name each option that was given and changes nothing in this picture."""
    given = {
        "t": request.t,
        "axis": request.axis,
        "at": request.at,
        "log": request.log or None,
        "variable": request.variable,
    }
    source = request.source
    for name, value in given.items():
        if value is None:
            continue
        if name not in _OPTIONS[request.kind]:
            reason = f"it does not apply to a picture of kind {request.kind!r}"
        elif name == "axis" and graphs.is_graph(source):
            reason = "a graph has no axes"
        elif name == "axis" and request.variable and "variable" in _OPTIONS[request.kind]:
            reason = "a variable names its own axis, as mean_y does"
        elif name == "t" and isinstance(source, State) and value != source.t:
            reason = f"this is the state at t = {source.t}"
        else:
            continue
        warn(f"{name} = {brief(value)} is ignored: {reason}")


def plot(
    source: State | Result | BatchResult,
    path: str | os.PathLike[str] | None = None,
    *,
    kind: str | None = None,
    t: int | None = None,
    axis: str | None = None,
    at: int | None = None,
    log: bool = False,
    variable: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw `source`, save it as .png, .svg, .pdf or .gif if a path is given, and return the figure.

    `kind` is projection, slice, phase, radial, spacetime, distribution, series, width, map, velocity,
    dispersion or animation. `axis` is the one summed over or cut across, or the one shown against time.
    `variable` is what a map or a series shows, such as "mean_x". A walk on a graph has series, distance and
    drawing. An option that does not apply gives a warning.
    With `ax` it is drawn into those axes; several panels then share their place.
    """
    if not isinstance(source, State | Result | BatchResult):
        raise InputError(f"a state or a result is needed, found {brief(source)}")
    path = None if path is None or (isinstance(path, str) and not path) else as_path("path", path)
    texts = {"kind": kind, "axis": axis, "variable": variable}
    kind, axis, variable = (None if v is None else as_text(name, v) for name, v in texts.items())
    t, at = (None if v is None else as_whole(name, v) for name, v in (("t", t), ("at", at)))
    suffix, log = path.suffix.lower() if path else "", as_flag("log", log)
    kind = kind or ("animation" if suffix == ".gif" else usual_kind(source, variable, at))
    drawers, names = (
        (graphs.KINDS, [*graphs.KINDS]) if graphs.is_graph(source) else (_KINDS, [*_KINDS, "animation"])
    )
    if kind not in names:
        what = (
            "unknown kind of picture"
            if kind not in (*_KINDS, *graphs.KINDS, "animation")
            else "this walk has no picture of kind"
        )
        raise InputError(f"{what} {brief(kind)}; {suggestion(kind, names)}")
    allowed = [".gif"] if kind == "animation" else [".png", ".svg", ".pdf"]
    if (path or kind == "animation") and suffix not in allowed:
        raise InputError(f"a picture of kind {kind!r} is saved as {', '.join(allowed)}, found {str(path)!r}")
    if ax is not None and (kind == "animation" or not isinstance(ax, Axes)):
        raise InputError(
            "an animation takes no ax"
            if isinstance(ax, Axes)
            else f"ax must be one matplotlib Axes, found {brief(ax)}"
        )
    sheet, request = (
        Sheet(ax, 90 if kind == "animation" else 110),
        Request(source, kind, t, axis, at, log, variable),
    )
    if kind != "animation":
        drawers[kind](sheet, request)
        sheet.write_notes()
    _warn_of_unused_options(request)
    if path:
        with replacing(path) as temporary:
            if kind == "animation":
                _animate(sheet, request, temporary)
            else:
                sheet.figure.savefig(temporary, bbox_inches="tight")
    return sheet.figure
