"""Runs of observations as Zarr groups: one array per observable, along `t`."""

from collections.abc import Sequence

import numpy as np

from weylwalk.model.series import DIMENSIONS, Series, joined
from weylwalk.store.base import Store
from weylwalk.store.group import Array, Group, write_group
from weylwalk.support.tables import Keys


def write_series(store: Store, prefix: str, series: Series) -> Keys:
    arrays = {name: Array.of(values, "t", *DIMENSIONS.get(name, ())) for name, values in series.items()}
    attributes = {"format": "weylwalk-series", "observables": list(arrays)}
    return {**write_group(store, prefix, arrays, attributes), "t": int(series["t"][-1])}


def read_series(groups: Sequence[Group]) -> Series:
    """Join the pieces of a series. A time that two of them hold, as after a recovery, is given once."""
    series = joined(
        [{name: group.read(name) for name in group.attributes["observables"]} for group in groups]
    )
    if not series or (np.diff(series["t"]) > 0).all():
        return series
    _, rows = np.unique(series["t"], return_index=True)
    return {name: values[rows] for name, values in series.items()}
