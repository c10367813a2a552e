"""The pictures and the series of a job, made next to its data so that only kilobytes leave."""

import io
import math
import warnings
from contextlib import suppress
from itertools import chain

import numpy as np
from PIL import Image

from weylwalk.analysis.labelled import flat_columns
from weylwalk.client.garbage import PICTURES
from weylwalk.client.prepare import fingerprint
from weylwalk.errors import InputError, MissingError, StoreError, WeylwalkWarning
from weylwalk.model.job import Evolution
from weylwalk.model.outputs import Outputs
from weylwalk.model.series import ERROR
from weylwalk.pictures.graphs import MAX_DRAWN
from weylwalk.pictures.plots import plot
from weylwalk.pictures.request import at_points, count_points
from weylwalk.results.graph import GraphResult
from weylwalk.results.result import Result
from weylwalk.store.base import Store
from weylwalk.support.tables import Keys
from weylwalk.support.version import __version__

MOST_POINTS = 800
MOST_BYTES = 2**27
"""Of what is held whole: an ensemble's distribution at one point, or a graph to draw."""


def revision(result: Result, t: int | None) -> str:
    """A name for the data behind the picture at `t`, or with None behind the series; "" if there is none."""
    kinds = ("series", "average", "part") if t is None else ("snapshot", "distribution", "part")
    items = [item for item in result.record["items"] if item["kind"] in kinds]
    sums = [item["checksum"] for item in items if item["kind"] == "part" or t in (None, item["t"])]
    return fingerprint([__version__, sums])[:16] if sums else ""


def kinds_of_picture(result: Result) -> list[str]:
    """The usual one first."""

    if not result.times:
        return []
    if isinstance(result, GraphResult):
        small = (
            result._count(result.times[-1]) <= MAX_DRAWN and result._items("graph")[0]["bytes"] < MOST_BYTES
        )
        return ["drawing"] * small + ["distance"]
    spec = Evolution.parse(result.record["job"])
    if not spec.ensemble:
        return ["projection", *["slice"] * (spec.walk.axes == 3), *["radial"] * (spec.walk.axes > 1)]
    if 8 * math.prod(Outputs(spec).distributions[spec.t].lengths.values()) > MOST_BYTES:
        return []
    return ["projection"] * (spec.ensemble.points == 1 and spec.walk.axes > 1) + ["distribution"]


class Drawing:
    """One picture. It is kept with its job, unless it is of an ensemble that is still growing."""

    def __init__(self, result: Result, store: Store, t: int, kind: str, log: bool) -> None:
        if kind not in kinds_of_picture(result) or not (name := revision(result, t)):
            raise InputError("this job has no such picture")
        self._result, self._store, self._options = result, store, (t, kind, log)
        self._key = f"jobs/{result.record['id']}/{PICTURES}/{t}-{kind}-{int(log)}-{name}.png"

    def cached(self) -> bytes | None:
        with suppress(MissingError):
            return self._store.get(self._key)
        return None

    def make(self) -> bytes:
        (t, kind, log), whole, small = self._options, io.BytesIO(), io.BytesIO()
        # The picture itself says what it leaves out.
        with warnings.catch_warnings(action="ignore", category=WeylwalkWarning):
            figure = plot(self._result, kind=kind, t=t, log=log)
        figure.savefig(whole, format="png")
        Image.open(whole).convert("RGB").quantize(dither=Image.Dither.NONE).save(small, "PNG")
        if not self._result._items("part"):
            with suppress(StoreError):  # A full disk need not keep it from being seen.
                self._store.put(self._key, small.getvalue())
        return small.getvalue()


def _numbers(values: np.ndarray) -> list[float | None]:
    return [float(f"{value:.6g}") if math.isfinite(value) else None for value in values.tolist()]


def _extremes(values: np.ndarray) -> list[float]:
    """The least and the greatest of some values, in the order in which they come."""
    finite = values[np.isfinite(values)]
    if not len(finite):
        return [math.nan, math.nan]
    return finite[sorted((finite.argmin(), finite.argmax()))].tolist()


def envelope(values: np.ndarray) -> np.ndarray:
    """Shorten a long series to the extremes of each of some even intervals, followed by its last value.

    Unlike a choice of times, this loses no peak, and turns no fast oscillation into a slow one.
    """
    if len(values) <= MOST_POINTS:
        return values
    intervals = np.array_split(values[:-1], (MOST_POINTS - 1) // 2)
    return np.array([*chain.from_iterable(map(_extremes, intervals)), values[-1]])


def series(result: Result) -> Keys:
    """Give the chart's data: for each variable one curve, or one for each of a few points of an ensemble.

    `count` and `points` say how many times and points there are in all.
    """
    if not revision(result, None):
        raise InputError("this job has recorded no series")
    data, variables = result.observe(mean=True), dict[str, list[Keys]]()
    errors = [name for name in data if "realisations" in data.coords and str(name).endswith(ERROR)]
    data = data.drop_vars(errors)
    for point, own in at_points(result, data):
        label = ", ".join(f"{name} = {value:.6g}" for name, value in point.items())
        for name, column in flat_columns(own).items():
            values = _numbers(envelope(column.values))
            variables.setdefault(name, []).append({"label": label, "values": values})
    return {
        "t": envelope(data["t"].values).tolist(),
        "variables": variables,
        "count": data.sizes["t"],
        "points": count_points(result),
    }
