"""Series and distributions as xarray objects."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product

import numpy as np
import xarray

from weylwalk.analysis.observables import density_of, observables_of
from weylwalk.analysis.underflow import warn_of_underflow
from weylwalk.model.fields import AXES
from weylwalk.model.lattice import Bounds, Period, shape_of, slab_shape, tiles
from weylwalk.model.lazy import lazy_variable
from weylwalk.model.series import DIMENSIONS, Series, stack
from weylwalk.model.state import State, attributes_of
from weylwalk.support.tables import Keys

_ROWS = 2**16


def axis_labels(dimension: int, *, spin: bool) -> dict[str, list[str]]:
    axes = list(AXES[:dimension])
    return {"axis": axes, "other_axis": axes} | ({"spin_axis": list(AXES)} if spin else {})


def result_dataset(series: Series, states: Iterable[State]) -> xarray.Dataset:
    series = series or stack([{"t": state.t, **observables_of(state)} for state in states])
    if "participation_ratio" in series:
        warn_of_underflow(series["t"], series["norm"], series["participation_ratio"])
    coordinates = {"t": series["t"], **axis_labels(series["mean"].shape[1], spin="spin" in series)}
    variables = {
        name: (("t", *DIMENSIONS.get(name, ())), values) for name, values in series.items() if name != "t"
    }
    return xarray.Dataset(variables, coords=coordinates)


def labelled_distribution(
    mean: xarray.Variable,
    error: xarray.Variable,
    counts: xarray.Variable,
    coordinates: Mapping[str, np.ndarray],
    t: int,
    window: Bounds | None,
    period: Period,
) -> xarray.DataArray:
    mean.attrs = attributes_of(t, window, period)
    beside = {"standard_error": error, "realisations": counts}
    return xarray.Dataset({"probability": mean}, {**coordinates, **beside})["probability"]


def state_distribution(state: State) -> xarray.DataArray:
    """One state is an ensemble of one realisation, which has no standard error."""
    psi = state.to_xarray()
    coordinates = {axis: psi[axis].values for axis in AXES[: state.dimension]}
    lazy = partial(lazy_variable, {axis: len(x) for axis, x in coordinates.items()}, np.dtype(float))
    mean = lazy(lambda cells: density_of(psi.variable[:, *cells].values))
    error = lazy(lambda cells: np.full(shape_of(cells), np.nan))
    counts = xarray.Variable((), 1)
    return labelled_distribution(mean, error, counts, coordinates, state.t, state.window, state.period)


def batch_dataset(
    axes: Mapping[str, Sequence[object]], datasets: Sequence[xarray.Dataset | None]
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


def flat_columns(dataset: xarray.Dataset) -> dict[str, xarray.DataArray]:
    """Each entry of each variable, under names such as mean_x and covariance_xy."""
    inner, columns = {name for names in DIMENSIONS.values() for name in names}, {}
    for name, array in dataset.data_vars.items():
        parts = [dimension for dimension in array.dims if dimension in inner]
        for labels in product(*(dataset[part].values.tolist() for part in parts)):
            if list(labels) == sorted(labels):
                column = f"{name}_{''.join(labels)}" if labels else str(name)
                columns[column] = array.sel(dict(zip(parts, labels, strict=True)))
    return columns


def flat_rows(dataset: xarray.Dataset) -> Iterator[Keys]:
    """One row for each time of each job, point or member. Only some of them are in memory at once."""
    sizes = dataset["norm"].sizes
    outer, shape = list(map(str, sizes)), list(sizes.values())
    for cells in tiles(shape, slab_shape(shape, _ROWS)):
        part = dataset.isel(dict(zip(outer, cells, strict=True))).load()
        columns = flat_columns(part)
        if "realisations" in part.coords:
            columns["realisations"] = part["realisations"].broadcast_like(part["norm"])
        keys = product(*(part[name].values.tolist() for name in outer))
        values = zip(
            *(column.transpose(*outer).values.ravel().tolist() for column in columns.values()), strict=True
        )
        for key, own in zip(keys, values, strict=True):
            yield dict(zip((*outer, *columns), key + own, strict=True))
