"""Writing the states and distributions of walks on groups and graphs for other programs."""

import csv
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from weylwalk.errors import InputError
from weylwalk.files.text import inert
from weylwalk.model.graphs.state import GraphState

if TYPE_CHECKING:
    import xarray

_ROWS = 2**16
Columns = Mapping[str, np.ndarray]


def _write_npz(arrays: Columns, path: Path) -> None:
    with path.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def _write_csv(columns: Columns, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        for start in range(0, len(next(iter(columns.values()))), _ROWS):
            parts = (column[start : start + _ROWS].tolist() for column in columns.values())
            writer.writerows(zip(*(map(inert, part) for part in parts), strict=True))


def _state_columns(state: GraphState) -> Columns:
    positions = state.positions.T
    names = "uv" if state._walk.kind == "graph" else [f"g{n}" for n in range(len(positions))]
    columns = dict(zip(names, positions, strict=True))
    for c, values in enumerate(state.amplitudes.T):
        columns |= {f"re{c}": values.real, f"im{c}": values.imag}
    return columns


def graph_writer(source: "GraphState | xarray.DataArray", path: Path) -> Callable[[Path], None]:
    if (suffix := path.suffix.lower()) not in (".npz", ".csv"):
        raise InputError(
            f"cannot export a walk on a group or a graph to {path.name!r}: the name must end in .npz or .csv"
        )
    if isinstance(source, GraphState):
        if suffix == ".csv":
            return partial(_write_csv, _state_columns(source))
        arrays = {"positions": source.positions, "amplitudes": source.amplitudes, "t": np.array(source.t)}
        return partial(_write_npz, arrays)
    columns = {name: source[name].values for name in ("vertex", "distance")}
    columns |= {"probability": source.values, "time_average": source["time_average"].values}
    return partial(_write_csv, columns) if suffix == ".csv" else partial(_write_npz, columns)
