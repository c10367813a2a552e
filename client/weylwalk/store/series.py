"""Runs of observations as Zarr groups: one array per observable, along `t`."""

from collections.abc import Sequence

from weylwalk.model.series import DIMENSIONS, Series, joined
from weylwalk.store.base import Store
from weylwalk.store.group import Array, Group, write_group
from weylwalk.support.tables import Keys


def write_series(store: Store, prefix: str, series: Series) -> Keys:
    arrays = {name: Array.of(values, "t", *DIMENSIONS.get(name, ())) for name, values in series.items()}
    attributes = {"format": "weylwalk-series", "observables": list(arrays)}
    return {**write_group(store, prefix, arrays, attributes), "t": int(series["t"][-1])}


def read_series(groups: Sequence[Group]) -> Series:
    return joined([{name: group.read(name) for name in group.attributes["observables"]} for group in groups])
