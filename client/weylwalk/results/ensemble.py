"""An ensemble's result as labelled arrays, which are read only where they are indexed."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial

import numpy as np
import xarray

from weylwalk.analysis.labelled import axis_labels, labelled_distribution
from weylwalk.analysis.underflow import warn_of_underflowed_members
from weylwalk.errors import InputError, MissingError
from weylwalk.model.inputs import Upload
from weylwalk.model.job import Evolution
from weylwalk.model.lattice import Cells, shape_of
from weylwalk.model.lazy import lazy_variable
from weylwalk.model.outputs import Outputs, Variable
from weylwalk.store.ensemble import error_name
from weylwalk.store.group import Group
from weylwalk.store.parts import Parts
from weylwalk.support.tables import Keys


class _Whole:
    """Reads the groups of a finished job, as `Parts` reads those of one that is not."""

    def __init__(self, outputs: Outputs, items: Sequence[Keys], open_item: Callable[[Keys], Group]) -> None:
        self._outputs, known = outputs, {(item["kind"], item["t"]): item for item in items}
        self._group = cache(lambda kind, t=outputs.spec.t: open_item(known[kind, t]))
        self._times = {variable: t for t, variable in outputs.distributions.items()}

    def members(self, variable: Variable, cells: Cells) -> np.ndarray:
        return self._group("members").read(variable.name, cells)

    def counts(self, cells: Cells) -> np.ndarray:
        return np.full(shape_of(cells), self._outputs.ensemble.realisations)

    def average(self, variable: Variable, cells: Cells, *, error: bool) -> np.ndarray:
        t, name = self._times.get(variable), error_name(variable) if error else variable.name
        group = self._group("average") if t is None else self._group("distribution", t)
        return group.read(name, cells) if name in group else np.full(shape_of(cells), np.nan)


class EnsembleData:
    """`finished` gives the items of the job if it has ended since: by then its parts are gone."""

    def __init__(
        self, record: Keys, open_item: Callable[[Keys], Group], finished: Callable[[], list[Keys]]
    ) -> None:
        self._outputs = outputs = Outputs(Evolution.parse(record["job"]))
        self._ensemble, self._open, self._finished = outputs.ensemble, open_item, finished
        self._source: _Whole | Parts
        if record["state"] == "done":
            self._source = _Whole(outputs, record["items"], open_item)
        elif parts := [item for item in record["items"] if item["kind"] == "part"]:
            self._source = Parts(outputs, parts, open_item)
        else:
            raise InputError(f"this result, of a {record['state']} ensemble, has no members yet")
        self._over = self._ensemble.values

    def _read(self, read: Callable[[_Whole | Parts, Cells], np.ndarray], cells: Cells) -> np.ndarray:
        try:
            return read(self._source, cells)
        except MissingError:
            if isinstance(self._source, _Whole) or not (items := self._finished()):
                raise
        self._source = _Whole(self._outputs, items, self._open)
        return read(self._source, cells)

    def _lazy(
        self,
        lengths: Mapping[str, int],
        read: Callable[[_Whole | Parts, Cells], np.ndarray],
        dtype: type = float,
    ) -> xarray.Variable:
        outer = {name: len(values) for name, values in self._over.items()}
        return lazy_variable(outer | dict(lengths), np.dtype(dtype), partial(self._read, read))

    def _members(self, variable: Variable) -> xarray.Variable:
        lengths = {"realisation": self._ensemble.realisations, **variable.lengths}
        return self._lazy(lengths, lambda source, cells: source.members(variable, cells))

    def _average(self, variable: Variable, *, error: bool = False) -> xarray.Variable:
        return self._lazy(
            variable.lengths, lambda source, cells: source.average(variable, cells, error=error)
        )

    def _counts(self) -> xarray.Variable:
        return self._lazy({}, lambda source, cells: source.counts(cells), int)

    def _warn_of_underflow(self, t: int) -> None:
        """One member's NaN makes the average NaN. A point with no members yet has no norm either."""
        spec = self._outputs.spec
        if not spec.dynamics.absorbers and not isinstance(spec.initial, Upload):
            return
        row = int(self._outputs.times.searchsorted(t))
        norms = self._average(self._outputs.series["norm"])[..., row].values
        ratios = self._average(self._outputs.series["participation_ratio"])[..., row].values
        if (np.isnan(ratios) & ~np.isnan(norms)).any():
            warn_of_underflowed_members(t)

    def series(self, t: int | None, *, mean: bool) -> xarray.Dataset:
        outputs, variables = self._outputs, {}
        if t is not None and t not in outputs.times:
            nearest = outputs.times[np.argmin(np.abs(outputs.times - float(t)))]
            raise InputError(f"the series has no t = {t}; the nearest time is {nearest}")
        self._warn_of_underflow(outputs.spec.t if t is None else t)
        if mean or self._ensemble.keep == "mean":
            own: Keys = {"realisations": self._counts()}
            for name, variable in outputs.series.items():
                variables[name] = self._average(variable)
                variables[error_name(variable)] = self._average(variable, error=True)
        else:
            own = {"realisation": np.arange(self._ensemble.realisations)}
            variables = {name: self._members(variable) for name, variable in outputs.series.items()}
        labels = axis_labels(outputs.spec.walk.axes, spin="spin" in variables)
        dataset = xarray.Dataset(variables, {**self._over, **own, "t": outputs.times, **labels})
        return dataset if t is None else dataset.sel(t=[t])

    def distribution(self, t: int) -> xarray.DataArray:
        spec, variable = self._outputs.spec, self._outputs.distributions[t]
        coordinates = self._over | self._outputs.coordinates(t)
        error = self._average(variable, error=True)
        return labelled_distribution(
            self._average(variable), error, self._counts(), coordinates, t, spec.window, spec.period
        )
