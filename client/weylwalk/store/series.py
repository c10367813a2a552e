"""Runs of observations as Zarr groups: one array per observable, along `t`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from weylwalk.model.series import DIMENSIONS
from weylwalk.store.base import Store
from weylwalk.store.group import Array, Group, write_group

Observation = Mapping[str, Any]
Series = dict[str, np.ndarray]


def stack(rows: Sequence[Observation]) -> Series:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]} if rows else {}


def joined(parts: Sequence[Series]) -> Series:
    """One after another.

    A variable that some part lacks, as one from an earlier release may, is NaN there.
    """
    shapes = {name: values.shape[1:] for part in parts for name, values in part.items()}
    return {
        name: np.concatenate([part.get(name, np.full((len(part["t"]), *shape), np.nan)) for part in parts])
        for name, shape in shapes.items()
    }


def write_series(store: Store, prefix: str, series: Series) -> dict[str, Any]:
    arrays = {name: Array.of(values, "t", *DIMENSIONS.get(name, ())) for name, values in series.items()}
    attributes = {"format": "weylwalk-series", "observables": list(arrays)}
    return {**write_group(store, prefix, arrays, attributes), "t": int(series["t"][-1])}


def read_series(groups: Sequence[Group]) -> Series:
    return joined([{name: group.read(name) for name in group.attributes["observables"]} for group in groups])
