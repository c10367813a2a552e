"""Pictures, drawn with no display and no global state."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import cycle, pairwise
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from matplotlib import colormaps, colors
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from weylwalk.analysis.bands import frequencies
from weylwalk.analysis.observables import axis_numbers, radial_distribution
from weylwalk.errors import InputError
from weylwalk.model.arguments import as_flag, as_path, as_text, as_whole
from weylwalk.model.fields import AXES
from weylwalk.model.job import Evolution
from weylwalk.model.messages import brief, suggestion
from weylwalk.model.state import State
from weylwalk.pictures.phase import draw_phase
from weylwalk.pictures.raster import Raster, picture, rasterise
from weylwalk.results.result import BatchResult, Result
from weylwalk.store.local import replacing
from weylwalk.support.tables import Keys

T = TypeVar("T")

DECADES = 8
MAX_FRAMES = 200
FEW_SITES = 64
"""Up to this many are drawn as marks: a line would show values between them, where there are none."""
_COLOURS = colormaps["magma"].with_extremes(bad="black", under="black")


@dataclass(frozen=True)
class _Request:
    source: State | Result | BatchResult
    kind: str
    t: int | None
    axis: str | None
    at: int | None
    log: bool

    def of(self, *kinds: type[T]) -> T:
        if not isinstance(self.source, kinds):
            needs = "a batch" if kinds == (BatchResult,) else "one job's result, such as jobs/0000 of a batch"
            raise InputError(f"a picture of kind {self.kind!r} needs {needs}")
        return self.source

    def state(self) -> State:
        return self.source if isinstance(self.source, State) else self.of(Result).snapshot(self.t)

    def frames(self) -> Iterator[State]:
        """The snapshots, thinned evenly if there are very many. Empty windows are left out."""
        result = self.of(Result)
        times = (
            result.times[:: -((len(result.times) - 1) // MAX_FRAMES + 1)][::-1] if result.times else [None]
        )
        return (state for state in map(result.snapshot, times) if state.blocks)


def _norm(top: float, log: bool) -> colors.Normalize:
    top = top or 1.0
    return colors.LogNorm(top * 10.0**-DECADES, top) if log else colors.Normalize(0, top)


def _centres(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def _style(count: int) -> Keys:
    few = count <= FEW_SITES
    return {"marker": "o" if few else "", "linestyle": "" if few else "-", "markersize": 4, "linewidth": 1.2}


def _colour_bar(figure: Figure, image: Any, label: str, arrays: list[np.ndarray]) -> None:
    """An arrow and a word mark an end of the scale that some values lie beyond."""
    above = any((values > image.norm.vmax).any() for values in arrays)
    below = any(((values > 0) & (values < image.norm.vmin)).any() for values in arrays)
    extend = ("neither", "min", "max", "both")[below + 2 * above]
    figure.colorbar(image, label=label + " (clipped)" * (above or below), extend=extend)


def _draw(figure: Figure, raster: Raster, log: bool, top: float) -> Any:
    axes = figure.add_subplot(xlabel=AXES[raster.axes[0]])
    label = "probability per " + " × ".join(f"{e[1] - e[0]:g}" for e in raster.edges) + " cell"
    if len(raster.axes) == 1:
        axes.set(
            ylabel=label,
            xlim=raster.edges[0][[0, -1]] + [-0.5, 0.5],
            yscale="log" if log else "linear",
            ylim=(_norm(top, log).vmin, (top or 1) * (2 if log else 1.05)),
        )
        return axes.plot(_centres(raster.edges[0]), raster.values, **_style(len(raster.values)))[0]
    x, y = raster.edges
    square = 0.2 < (x[-1] - x[0]) / (y[-1] - y[0]) < 5
    image = axes.imshow(
        raster.values.T, _COLOURS, _norm(top, log), origin="lower", extent=(x[0], x[-1], y[0], y[-1])
    )
    axes.set(ylabel=AXES[raster.axes[1]], facecolor="black", aspect="equal" if square else "auto")
    _colour_bar(figure, image, label, [raster.values])
    return image


def _title(t: int, words: str) -> str:
    return f"|ψ|² at t = {t}" + (f", {words}" if words else "")


def _density(figure: Figure, request: _Request) -> None:
    state = request.state()
    raster, words = picture(state, request.kind, request.axis, request.at)
    _draw(figure, raster, request.log, raster.values.max()).axes.set_title(_title(state.t, words))


def _radial(figure: Figure, request: _Request) -> None:
    state = request.state()
    shells = radial_distribution(state)
    axes = figure.add_subplot(
        xlabel="r", ylabel="probability per shell of width 2", title=_title(state.t, "by distance")
    )
    axes.plot(shells["r"], shells, **_style(len(shells)))
    axes.set_yscale("log" if request.log else "linear")


def _spacetime(figure: Figure, request: _Request) -> None:
    rows = [
        (state.t, rasterise(state, axis_numbers(state, request.axis or "x"))) for state in request.frames()
    ]
    if len(rows) < 2:
        raise InputError("a spacetime picture needs several snapshots: set snapshot_every")
    times = np.array([t for t, _ in rows], float)
    bounds = np.concatenate([times[:1], _centres(times), times[-1:]])
    densities = [raster.values / np.diff(raster.edges[0]) for _, raster in rows]
    # The first rows of a point source would leave the rest black.
    norm = _norm(max(p.max() for p in densities[len(rows) // 4 :]), request.log)
    axes = figure.add_subplot(
        xlabel=request.axis or "x", ylabel="t", facecolor="black", title="Probability in space and time"
    )
    for (_, raster), p, span in zip(rows, densities, pairwise(bounds), strict=True):
        mesh = axes.pcolormesh(raster.edges[0], span, p[None], cmap=_COLOURS, norm=norm, rasterized=True)
    _colour_bar(figure, mesh, "probability per unit length", densities)


def _series(figure: Figure, request: _Request) -> None:
    source, batch = request.source, isinstance(request.source, BatchResult)
    runs = (
        list(zip(source.parameters, source, strict=True))
        if isinstance(source, BatchResult)
        else [({}, request.of(Result))]
    )
    measures = list(
        dict.fromkeys(name for _, result in runs for name in result.record["job"].get("measure", ()))
    )
    figure.set_size_inches(7, 10 if measures else 8)
    panels = figure.subplots(4 + bool(measures), sharex=True)
    for (parameters, result), style in zip(runs, cycle(range(10)), strict=False):
        if batch and not result.record["items"]:
            continue
        data = result.observe()
        names = [request.axis or "x"] if batch or request.axis else data["axis"].values.tolist()
        if not set(names) <= set(data["axis"].values):
            raise InputError(f"this walk has no axis {brief(request.axis)}")
        caption = ", ".join(f"{name} = {value}" for name, value in parameters.items()).replace("$", r"\$")
        look: Keys = {
            "marker": "." if len(data["t"]) < 30 else None,
            **({"color": f"C{style}"} if batch else {}),
        }
        for name, line in zip(names, ("-", "--", ":"), strict=False):
            look["linestyle"] = line
            panels[0].plot(data["t"], data["mean"].sel(axis=name), label=caption or name, **look)
            panels[1].plot(data["t"], np.sqrt(data["covariance"].sel(axis=name, other_axis=name)), **look)
        del look["linestyle"]
        panels[2].plot(data["t"], data["entropy"], **look)
        panels[3].plot(data["t"], data["norm"], label="norm", **look)
        if "absorbed" in data and not batch:
            panels[3].plot(data["t"], data["absorbed"], label="absorbed", **look)
            panels[3].legend()
        for name, line in zip((name for name in measures if name in data), cycle(("-", "--", ":"))):
            panels[4].plot(data["t"], data[name], label=name, linestyle=line, **look)
    if measures:
        panels[4].set_ylabel("measures")
        panels[4].legend(handles=panels[4].lines[: len(measures)], fontsize="small")
    along = f" along {request.axis or 'x'}" if batch else ""
    for panel, label in zip(
        panels, (f"mean{along}", f"width{along}", "entropy (bits)", "probability"), strict=False
    ):
        panel.set_ylabel(label)
    for panel in panels[:3]:
        # A constant is shown as one, and not as its rounding noise.
        if panel.dataLim.height < 1e-9:
            panel.set_ylim(panel.dataLim.y0 - 0.5, panel.dataLim.y0 + 0.5)
    if request.log:
        panels[1].set_yscale("log")
    panels[-1].set_xlabel("t")
    panels[3].set(ylim=(-0.05, 1.05 * max(1, panels[3].dataLim.y1)))
    if 0 < len(panels[0].lines) <= 10:
        panels[0].legend(fontsize="small")


def _velocity(figure: Figure, request: _Request) -> None:
    batch = request.of(BatchResult)
    if len(batch.axes) != 1:
        raise InputError(f"a velocity picture needs a sweep of one parameter, found {len(batch.axes)}")
    mean, ((name, values),) = batch.observe()["mean"], batch.axes.items()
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
    axes = figure.add_subplot(
        xlabel=name, ylabel="velocity (coordinates per step)", title="Slope of the mean position"
    )
    for axis, style in zip(slopes["axis"].values, ("o-", "x--", "s:"), strict=False):
        axes.plot(x, slopes.sel(axis=axis), style, label=axis)
    axes.legend()


def _dispersion(figure: Figure, request: _Request) -> None:
    record = request.of(Result).record
    if record["kind"] != "evolution":
        raise InputError("a dispersion picture needs the result of an evolution")
    spec, k = Evolution.parse(record["job"]), np.linspace(-np.pi, np.pi, 801)
    walk, stencil = spec.walk, spec.walk.stencil(spec.dynamics.scope)
    name = {"weyl": "Weyl", "dirac": "Dirac", "layers": "layered"}.get(walk.kind, walk.kind)
    axes = figure.add_subplot(xlabel="k", ylabel="ω", title=f"Dispersion of the free {name} walk")
    for n in range(1, walk.axes + 1):
        direction = (np.arange(walk.axes) < n).astype(int)
        omega = np.sort(frequencies(np.linalg.eigvals(stencil.symbol(k[:, None] * direction))))
        lines = axes.plot(k, omega, ".", markersize=1.5, color=f"C{n - 1}")
        lines[0].set_label(f"k · {tuple(direction.tolist())}")
    axes.legend(markerscale=6, loc="upper right")


def _animate(figure: Figure, request: _Request, path: Path) -> None:
    """The figure is built once; each frame swaps its data. Brightness is relative to each frame's peak."""
    kind = "projection" if request.at is None else "slice"
    frames = [(state.t, *picture(state, kind, request.axis, request.at)) for state in request.frames()]
    if not frames:
        raise InputError("no snapshot of this result holds a site")
    canvas, images = FigureCanvasAgg(figure), []
    artist = _draw(figure, frames[-1][1], request.log, 1.0)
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


_KINDS: dict[str, Callable[[Figure, _Request], None]] = {
    "projection": _density,
    "slice": _density,
    "phase": lambda figure, request: draw_phase(figure, request.state(), request.axis, request.at),
    "radial": _radial,
    "spacetime": _spacetime,
    "series": _series,
    "velocity": _velocity,
    "dispersion": _dispersion,
}


def plot(
    source: State | Result | BatchResult,
    path: str | os.PathLike[str] | None = None,
    *,
    kind: str | None = None,
    t: int | None = None,
    axis: str | None = None,
    at: int | None = None,
    log: bool = False,
) -> Figure:
    """Draw `source`, save it as .png, .svg, .pdf or .gif if a path is given, and return the figure.

    `kind` is projection, slice, phase, radial, spacetime, series, velocity, dispersion or animation.
    `axis` is the one summed over or cut across, or the one shown against time.
    """
    if not isinstance(source, State | Result | BatchResult):
        raise InputError(f"a state or a result is needed, found {brief(source)}")
    path = None if path is None or (isinstance(path, str) and not path) else as_path("path", path)
    kind, axis = (None if v is None else as_text(name, v) for name, v in (("kind", kind), ("axis", axis)))
    t, at = (None if v is None else as_whole(name, v) for name, v in (("t", t), ("at", at)))
    suffix, log = path.suffix.lower() if path else "", as_flag("log", log)
    usual = "series" if isinstance(source, BatchResult) else "projection" if at is None else "slice"
    kind = kind or ("animation" if suffix == ".gif" else usual)
    if kind not in (*_KINDS, "animation"):
        raise InputError(f"unknown kind of picture {brief(kind)}; {suggestion(kind, [*_KINDS, 'animation'])}")
    allowed = [".gif"] if kind == "animation" else [".png", ".svg", ".pdf"]
    if (path or kind == "animation") and suffix not in allowed:
        raise InputError(f"a picture of kind {kind!r} is saved as {', '.join(allowed)}, found {str(path)!r}")
    figure, request = (
        Figure((6.4, 5.2), dpi=90 if kind == "animation" else 110, layout="constrained"),
        _Request(source, kind, t, axis, at, log),
    )
    if kind != "animation":
        _KINDS[kind](figure, request)
    if path:
        with replacing(path) as temporary:
            if kind == "animation":
                _animate(figure, request, temporary)
            else:
                figure.savefig(temporary, bbox_inches="tight")
    return figure
