"""Pictures of walks on groups and graphs."""

from collections.abc import Callable

import numpy as np
from matplotlib import colors
from matplotlib.collections import LineCollection
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from weylwalk.errors import InputError
from weylwalk.pictures.request import MAX_CURVES, Request
from weylwalk.pictures.series import draw_variable
from weylwalk.pictures.sheet import Sheet
from weylwalk.results.graph import GraphResult
from weylwalk.results.result import BatchResult

MAX_DRAWN = 500
MAX_LABELLED = 64
_CURVES = ("success_probability", "return_probability", "mean_distance", "participation_ratio")


def is_graph(source: object) -> bool:
    members = source if isinstance(source, BatchResult) else [source]
    first = next((one for one in members if getattr(one, "record", {}).get("state") != "deleted"), None)
    return isinstance(first, GraphResult)


def _series(sheet: Sheet, request: Request) -> None:
    if request.variable:
        draw_variable(sheet, request, request.variable)
        return
    curves = request.curves(sheet)
    names = [name for name in _CURVES if any(name in data for _, data in curves)]
    panels = sheet.panels(len(names), 1, (6.4, 5.2))
    for panel, name in zip(panels, names, strict=True):
        for n, (words, data) in enumerate(curves):
            if name in data:
                marker = "." if data.sizes["t"] < 30 else ""
                panel.plot(data["t"], data[name], color=f"C{n % 10}", marker=marker, label=words)
        panel.set(ylabel=name.replace("_", " "), yscale="log" if request.log else "linear")
    panels[-1].set_xlabel("t")
    if 1 < len(curves) <= MAX_CURVES:
        panels[0].legend(fontsize="small")


def _distance(sheet: Sheet, request: Request) -> None:
    result = request.of(GraphResult)
    t, job = result._time(request.t), result.record["job"]
    marked = "the marked vertices" if job["walk"].get("marked") else "the first vertex"
    axes = sheet.axes(
        xlabel=f"distance from {'the source' if job['initial']['kind'] == 'point' else marked}",
        ylabel="probability",
        yscale="log" if request.log else "linear",
    )
    curves = {
        f"t = {t}": result._by_distance(t),
        "average over time": result._by_distance(t, "visits") / (t + 1),
    }
    for label, shells in curves.items():
        held = np.flatnonzero(shells > 0)
        axes.plot(held, shells[held], ".-" if len(held) < 200 else "-", label=label)
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.legend()


def _layout(ends: np.ndarray, count: int) -> np.ndarray:
    """Points whose distances are near those along the edges (2, edge), by majorising their stress."""
    apart = shortest_path(csr_array((np.ones(ends.shape[1]), tuple(ends)), (count, count)), directed=False)
    apart = np.nan_to_num(apart, posinf=apart[np.isfinite(apart)].max() + 1)
    weights = np.divide(1, apart**2, out=np.zeros_like(apart), where=apart > 0)
    solve = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)
    centred = np.eye(count) - 1 / count
    values, vectors = np.linalg.eigh(centred @ apart**2 @ centred / -2)
    points = (vectors * np.sqrt(np.abs(values))) @ np.eye(count, 2)[::-1]
    points += np.random.default_rng(0).normal(0, 0.05, points.shape)
    for _ in range(100):
        pulls = weights * apart / np.maximum(np.linalg.norm(points[:, None] - points, axis=2), 1e-9)
        points = solve @ (pulls.sum(axis=1)[:, None] * points - pulls @ points)
    return points


def _drawing(sheet: Sheet, request: Request) -> None:
    result = request.of(GraphResult)
    if (count := result._count(result._time(request.t))) > MAX_DRAWN:
        raise InputError(
            f"a drawing takes at most {MAX_DRAWN} vertices, and there are {count}: try kind 'distance'"
        )
    p, vertices = result.distribution(request.t), result._vertices
    network = vertices.network
    ends = np.array([np.arange(count).repeat(network.degrees[:count]), network.heads[: network.first[count]]])
    points = _layout(ends := ends[:, (ends[1] >= 0) & (ends[1] < count)], count)
    axes = sheet.axes(aspect="equal", title=f"t = {p.attrs['t']}")
    axes.add_collection(LineCollection(list(points[ends.T]), colors="0.7", linewidths=0.7, zorder=1))
    top, marks = float(p.max()), vertices.marks[:count]
    scale = colors.LogNorm(top * 1e-6, top, clip=True) if request.log else colors.Normalize(0, top)
    look = {
        "s": min(200, 6000 / count),
        "edgecolors": np.where(marks, "red", "0.3"),
        "linewidths": 0.5 + 1.5 * marks,
    }
    dots = axes.scatter(points[:, 0], points[:, 1], c=np.maximum(p.values, top * 1e-9), norm=scale, **look)
    for label, point in zip(p["vertex"].values if count <= MAX_LABELLED else (), points, strict=False):
        axes.annotate(str(label), point, (7, 7), textcoords="offset points", size="small", parse_math=False)
    axes.set_axis_off()
    sheet.colour_bar(dots, "probability")


KINDS: dict[str, Callable[[Sheet, Request], None]] = {
    "series": _series,
    "distance": _distance,
    "drawing": _drawing,
}
