"""Sweeps: one job for each combination of some parameters."""

import copy
import math
import os
from collections.abc import Iterator, Mapping
from itertools import count, product
from typing import Any

from weylwalk.errors import InputError
from weylwalk.model.fields import MAX_VALUES, NAMED_TABLES, Frozen, fold_keys, listed
from weylwalk.model.formulas.scope import blaming
from weylwalk.model.graphs.edges import as_network, edge_rows, has_named_columns
from weylwalk.model.inputs import Held
from weylwalk.model.messages import brief
from weylwalk.model.ranges import expanded, is_range
from weylwalk.support.tables import Keys

MAX_JOBS = 10_000
MAX_DEPTH = 32


def as_data(value: object) -> Any:
    """Nested tables and lists with lower-case keys, and without models, arrays or complex numbers."""
    counter = count()

    def convert(value: object, depth: int, named: bool = False) -> object:
        if depth > MAX_DEPTH or next(counter) > MAX_VALUES:
            raise InputError(f"a job may hold at most {MAX_VALUES} values, at most {MAX_DEPTH} levels deep")
        if type(value) in (int, float, str, Held):
            return value
        if isinstance(value, Frozen):
            return value.plain()
        if isinstance(value, Mapping):
            items = ((str(key), item) for key, item in value.items()) if named else fold_keys(value).items()
            return {key: convert(item, depth + 1, not named and key in NAMED_TABLES) for key, item in items}
        value = listed(value)
        if isinstance(value, list | tuple):
            return [convert(item, depth + 1) for item in value]
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        return repr(value).strip("()") if isinstance(value, complex) else value

    return convert(value, 0)


def _dotted(table: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    named = prefix[:-1].rpartition(".")[2] in NAMED_TABLES
    for key, value in (
        {str(key): value for key, value in table.items()} if named else fold_keys(table)
    ).items():
        if (prefix + key).count(".") > MAX_DEPTH:
            raise InputError(f"the sweep's key {brief(prefix + key)} has more than {MAX_DEPTH} parts")
        if isinstance(value, Mapping) and not is_range(value):
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _with_edges_as_rows(name: str, value: object) -> object:
    """A sweep's values become plain lists, which would lose the names of the columns of a table of edges."""
    if name == "walk" and isinstance(value, Mapping):
        return {key: _with_edges_as_rows(f"walk.{key}", item) for key, item in fold_keys(value).items()}
    if name == "walk.edges" and has_named_columns(value):
        with blaming(f"sweep.{name}"):
            return edge_rows(as_network(value))
    return value


def sweep_axes(sweep: object) -> dict[str, list[object]]:
    """The values of each parameter, by its dotted name."""
    if not isinstance(sweep, Mapping) or not sweep:
        raise InputError('sweep must be a table of lists, such as "walk.mass" = [0.1, 0.2]')
    axes = {}
    for name, values in _dotted(sweep):
        with blaming(f"sweep.{name}"):
            values = expanded(values, MAX_JOBS) if isinstance(values, Mapping) else listed(values)
        if not isinstance(values, list | tuple) or not values:
            raise InputError(f"sweep.{name} must be a list of at least one value, found {brief(values)}")
        if name in axes:
            raise InputError(f"sweep.{name} is given twice")
        axes[name] = [_with_edges_as_rows(name, value) for value in values]
    if (jobs := math.prod(map(len, axes.values()))) > MAX_JOBS:
        raise InputError(f"the sweep makes {jobs} jobs; the limit is {MAX_JOBS}")
    return as_data(axes)


def combinations(axes: Mapping[str, list[object]]) -> list[Keys]:
    """The parameters of each job; the last one varies fastest."""
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def with_parameters(keys: Mapping[str, object], parameters: Mapping[str, object]) -> Keys:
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
