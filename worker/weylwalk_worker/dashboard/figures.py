"""The pictures and the series of a job, made next to its data so that only kilobytes leave."""

import io
import math
from contextlib import suppress

import numpy as np
from PIL import Image

from weylwalk.analysis.labelled import flat_columns
from weylwalk.client.garbage import PICTURES
from weylwalk.client.prepare import fingerprint
from weylwalk.errors import InputError, MissingError, StoreError
from weylwalk.model.job import Evolution
from weylwalk.model.outputs import Outputs
from weylwalk.model.series import ERROR
from weylwalk.pictures.graphs import MAX_DRAWN
from weylwalk.pictures.plots import plot
from weylwalk.pictures.request import at_points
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
        plot(self._result, kind=kind, t=t, log=log).savefig(whole, format="png")
        Image.open(whole).convert("RGB").quantize(dither=Image.Dither.NONE).save(small, "PNG")
        if not self._result._items("part"):
            with suppress(StoreError):  # A full disk need not keep it from being seen.
                self._store.put(self._key, small.getvalue())
        return small.getvalue()


def _numbers(values: np.ndarray) -> list[float | None]:
    return [float(f"{value:.6g}") if math.isfinite(value) else None for value in values.tolist()]


def series(result: Result) -> Keys:
    """Each variable has one curve, or one for each of a few points of an ensemble. Long ones are thinned."""

    if not revision(result, None):
        raise InputError("this job has recorded no series")
    data, variables = result.observe(mean=True), dict[str, list[Keys]]()
    count = data.sizes["t"]
    errors = [name for name in data if "realisations" in data.coords and str(name).endswith(ERROR)]
    data = data.drop_vars(errors)
    kept = np.unique(np.linspace(0, count - 1, min(count, MOST_POINTS)).round().astype(int))
    for point, own in at_points(result, data):
        label = ", ".join(f"{name} = {value:.6g}" for name, value in point.items())
        for name, column in flat_columns(own).items():
            variables.setdefault(name, []).append({"label": label, "values": _numbers(column.values[kept])})
    return {"t": data["t"].values[kept].tolist(), "variables": variables, "count": count}
