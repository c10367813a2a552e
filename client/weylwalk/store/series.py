"""Runs of observations as Zarr groups: one array per observable, along `t`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from weylwalk.store.base import Store
from weylwalk.store.group import Array, Group, write_group

Observation = Mapping[str, Any]
Series = dict[str, np.ndarray]

DIMENSIONS = {"mean": ("axis",), "covariance": ("axis", "other_axis"), "spin": ("spin_axis",)}
"""The dimensions, after `t`, of each observable that is not one number."""


def stack(rows: Sequence[Observation]) -> Series:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]} if rows else {}


def write_series(store: Store, prefix: str, rows: Sequence[Observation]) -> dict[str, Any]:
    arrays = {name: Array.of(values, "t", *DIMENSIONS.get(name, ())) for name, values in stack(rows).items()}
    attributes = {"format": "weylwalk-series", "observables": list(arrays)}
    return {**write_group(store, prefix, arrays, attributes), "t": rows[-1]["t"]}


def read_series(groups: Sequence[Group]) -> Series:
    names = groups[0].attributes["observables"] if groups else []
    return {name: np.concatenate([group.read(name) for group in groups]) for name in names}
