"""Sweeps: one job for each combination of some parameters."""

import copy
import math
import os
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np

from weylwalk.errors import InputError
from weylwalk.model.fields import Frozen, brief, fold_keys

MAX_JOBS = 10_000


def as_data(value: Any) -> Any:
    """Nested tables and lists with lower-case keys, and without models, arrays or complex numbers."""
    if isinstance(value, Frozen):
        return value.plain()
    if isinstance(value, Mapping):
        return {key: as_data(item) for key, item in fold_keys(value).items()}
    if isinstance(value, np.ndarray | np.generic):
        return as_data(value.tolist())
    if isinstance(value, list | tuple | range):
        return [as_data(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return repr(value).strip("()") if isinstance(value, complex) else value


def _dotted(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in fold_keys(table).items():
        if isinstance(value, Mapping):
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def sweep_axes(sweep: Any) -> dict[str, list[Any]]:
    """The values of each parameter, by its dotted name."""
    if not isinstance(sweep, Mapping) or not sweep:
        raise InputError('sweep must be a table of lists, such as "walk.mass" = [0.1, 0.2]')
    axes = {}
    for name, values in _dotted(sweep):
        if not isinstance(values, list | tuple | range) or not values:
            raise InputError(f"sweep.{name} must be a list of at least one value, found {brief(values)}")
        if name in axes:
            raise InputError(f"sweep.{name} is given twice")
        axes[name] = values
    if (count := math.prod(map(len, axes.values()))) > MAX_JOBS:
        raise InputError(f"the sweep makes {count} jobs; the limit is {MAX_JOBS}")
    return {name: as_data(values) for name, values in axes.items()}


def combinations(axes: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    """The parameters of each job; the last one varies fastest."""
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def with_parameters(keys: Mapping[str, Any], parameters: Mapping[str, Any]) -> dict[str, Any]:
    result = dict(keys)
    for name, value in parameters.items():
        *parents, last = name.split(".")
        table: Any = result
        for parent in parents:
            index: Any = int(parent) if isinstance(table, list) and parent.isdecimal() else parent
            try:
                table[index] = copy.copy(table[index] if isinstance(table, list) else table.get(index) or {})
            except (TypeError, IndexError, AttributeError):
                raise InputError(f"sweep.{name}: the job has no table {parent!r} there") from None
            table = table[index]
        if isinstance(table, list) and last.isdecimal() and int(last) < len(table):
            table[int(last)] = value
        elif isinstance(table, dict):
            table[last] = value
        else:
            raise InputError(f"sweep.{name}: the job has no entry {last!r} there")
    return result
