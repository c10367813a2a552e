"""States, tables and time series as xarray objects."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from weylwalk.analysis.observables import observe, union_coordinates
from weylwalk.model.fields import AXES
from weylwalk.model.lattice import Cells, bounds_text
from weylwalk.model.series import DIMENSIONS
from weylwalk.model.state import State
from weylwalk.store.series import Series, stack


class _Lazy(BackendArray):
    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, read: Callable[[Cells], np.ndarray]) -> None:
        self.shape, self.dtype, self._read = shape, dtype, read

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self._basic
        )

    def __deepcopy__(self, memo: Any) -> "_Lazy":
        return self

    def _basic(self, key: tuple[Any, ...]) -> np.ndarray:
        spans = [
            range(n)[k] if isinstance(k, slice) else range(n)[k:][:1]
            for k, n in zip(key, self.shape, strict=True)
        ]
        if all(spans):
            values = self._read(tuple(slice(span[0], span[-1] + 1) for span in spans))
            values = values[tuple(slice(None, None, span.step) for span in spans)]
        else:
            values = np.zeros(list(map(len, spans)), self.dtype)
        return np.asarray(values[tuple(slice(None) if isinstance(k, slice) else 0 for k in key)])


def lazy_array(
    name: str,
    coordinates: Mapping[str, np.ndarray],
    dtype: np.dtype,
    read: Callable[[Cells], np.ndarray],
    attributes: Mapping[str, Any],
) -> xarray.DataArray:
    data = indexing.LazilyIndexedArray(_Lazy(tuple(map(len, coordinates.values())), dtype, read))
    return xarray.Dataset(
        {name: xarray.Variable(list(coordinates), data, dict(attributes))}, coords=coordinates
    )[name]


def state_array(state: State) -> xarray.DataArray:
    """Where blocks interleave, the coordinates are their union, and what is not a site holds 0."""
    axes = [union_coordinates(state, axis) for axis in range(state.dimension)]

    def read(cells: Cells) -> np.ndarray:
        if len(state.blocks) == 1:
            return np.array(state.blocks[0].read(cells[1:])[cells[0]])
        wanted = [x[c] for x, c in zip(axes, cells[1:], strict=True)]
        values = np.zeros((state.components, *map(len, wanted)), state.dtype)
        for block in state.crop(tuple((int(x[0]), int(x[-1])) for x in wanted)).blocks:
            index = np.ix_(*(np.searchsorted(x, block.grid.coordinates(a)) for a, x in enumerate(wanted)))
            values[np.s_[:,] + index] = block.load()
        return values[cells[0]]

    coordinates = {"component": np.arange(state.components), **dict(zip(AXES, axes, strict=False))}
    attributes: dict[str, Any] = {"t": state.t}
    attributes |= {"window": bounds_text(state.window)} if state.window else {}
    attributes |= {"period": list(state.period)} if state.period else {}
    return lazy_array("psi", coordinates, state.dtype, read, attributes)


def result_dataset(series: Series, states: Iterable[State]) -> xarray.Dataset:
    series = series or stack([{"t": state.t, **observe(state)} for state in states])
    axes = list(AXES[: series["mean"].shape[1]])
    coordinates = {"t": series["t"], "axis": axes, "other_axis": axes} | (
        {"spin_axis": list(AXES)} if "spin" in series else {}
    )
    variables = {
        name: (("t", *DIMENSIONS.get(name, ())), values) for name, values in series.items() if name != "t"
    }
    return xarray.Dataset(variables, coords=coordinates)


def batch_dataset(
    axes: Mapping[str, Sequence[Any]], datasets: Sequence[xarray.Dataset | None]
) -> xarray.Dataset:
    """A parameter keeps its dotted name, but `t` becomes `t_final`. Lists are labelled by their JSON."""
    blank = xarray.full_like(next(d for d in datasets if d is not None), np.nan, float)
    level = [blank if dataset is None else dataset for dataset in datasets]
    for name, values in reversed(list(axes.items())):
        plain = all(isinstance(v, int | float) for v in values) or all(isinstance(v, str) for v in values)
        labels = xarray.DataArray(
            list(values) if plain else list(map(json.dumps, values)), dims="t_final" if name == "t" else name
        )
        level = [
            xarray.concat(level[i : i + len(values)], labels, join="outer")
            for i in range(0, len(level), len(values))
        ]
    return level[0]


def flat_rows(dataset: xarray.Dataset) -> list[dict[str, Any]]:
    """One row per job and time, with columns such as mean_x and covariance_xy."""
    inner = {name for names in DIMENSIONS.values() for name in names}
    outer = [name for name in dataset["norm"].dims if name not in inner]
    columns = {}
    for name, array in dataset.data_vars.items():
        parts = [dimension for dimension in array.dims if dimension in inner]
        for labels in product(*(dataset[part].values.tolist() for part in parts)):
            if list(labels) == sorted(labels):
                chosen = array.sel(dict(zip(parts, labels, strict=True))).transpose(*outer)
                columns[f"{name}_{''.join(labels)}".rstrip("_")] = chosen.values.ravel().tolist()
    keys = product(*(dataset[name].values.tolist() for name in outer))
    return [
        dict(zip(map(str, outer), key, strict=True)) | {name: values[i] for name, values in columns.items()}
        for i, key in enumerate(keys)
    ]
