"""What a picture is asked to show, and the data that it takes from its source."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import xarray

from weylwalk.errors import InputError, warn
from weylwalk.model.job import Evolution
from weylwalk.model.outputs import Outputs
from weylwalk.model.state import Block, State
from weylwalk.pictures.sheet import Sheet
from weylwalk.results.result import BatchResult, Result

T = TypeVar("T")
Labelled = TypeVar("Labelled", xarray.Dataset, xarray.DataArray)

MAX_CURVES = 10


def is_ensemble(result: Result) -> bool:
    return bool(result.record["kind"] == "ensemble")


def _root_of_distribution(result: Result, t: int | None) -> State:
    """A state of one component that has the ensemble's average as its probability."""
    p, outputs = result.distribution(t), Outputs(spec := Evolution.parse(result.record["job"]))
    if outputs.ensemble.points > 1:
        raise InputError(
            f"this ensemble has {outputs.ensemble.points} distributions: try kind 'distribution'"
        )
    t, values = int(p.attrs["t"]), p.values.reshape(p.shape[-spec.walk.axes :])
    blocks = (Block.of(grid, np.sqrt(values[outputs.cells(t, grid)])[None] + 0j) for grid in outputs.grids(t))
    reach = outputs.layout.spread(outputs.layout.source(), t)
    return State(
        tuple(blocks),
        spec.walk.axes,
        1,
        t=t,
        period=spec.period,
        window=spec.window,
        start=spec.start,
        reach=reach,
    )


def caption(parameters: Mapping[str, object]) -> str:
    """As plain text: matplotlib would take what stands between dollar signs for mathematics."""
    words = (
        f"{name} = {value:.6g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in parameters.items()
    )
    return ", ".join(words).replace("$", r"\$")


def at_points(result: Result, data: Labelled) -> Iterator[tuple[dict[str, object], Labelled]]:
    """The data at each point of an ensemble's `over`, or at an even choice of them if there are many."""
    names = [name for name in data.sizes if name in result.record["job"].get("ensemble", {}).get("over", ())]
    shape = [data.sizes[name] for name in names]
    count = int(np.prod(shape))
    for point in np.linspace(0, count - 1, min(count, MAX_CURVES)).round().astype(int):
        chosen = data.isel(dict(zip(names, np.unravel_index(point, shape), strict=True)))
        yield {str(name): chosen[name].item() for name in names}, chosen


def count_points(result: Result) -> int:
    """Count the points of an ensemble's `over`. Any other job has one."""
    over = result.record["job"].get("ensemble", {}).get("over", {})
    return math.prod(len(values) for values in over.values())


def note_points_left_out(sheet: Sheet, result: Result) -> None:
    """Say, on the picture and in a warning, if `at_points` gives only some of a result's points."""
    count = count_points(result)
    if count > MAX_CURVES:
        sheet.note(f"{MAX_CURVES} of {count} points")
        warn(f"{MAX_CURVES} of the ensemble's {count} points are drawn: kind 'map' takes them all")


@dataclass(frozen=True)
class Request:
    source: State | Result | BatchResult
    kind: str
    t: int | None
    axis: str | None
    at: int | None
    log: bool
    variable: str | None

    def of(self, *kinds: type[T]) -> T:
        if not isinstance(self.source, kinds):
            needs = "a batch" if kinds == (BatchResult,) else "one job's result, such as jobs/0000 of a batch"
            raise InputError(f"a picture of kind {self.kind!r} needs {needs}")
        return self.source

    def amplitudes(self) -> State:
        return self.source if isinstance(self.source, State) else self.of(Result).snapshot(self.t)

    def state_at(self, t: int | None) -> State:
        """A snapshot, or for an ensemble a state that has its averaged probability."""
        result = self.of(Result)
        return _root_of_distribution(result, t) if is_ensemble(result) else result.snapshot(t)

    def state(self) -> State:
        """For pictures of the probability alone."""
        return self.source if isinstance(self.source, State) else self.state_at(self.t)

    def times(self) -> list[int]:
        """The times of all the snapshots, of which there must be one."""
        result = self.of(Result)
        return result.times or [result._time(None)]

    def curves(self, sheet: Sheet) -> list[tuple[str, xarray.Dataset]]:
        """A caption and a series for each job and each point. An ensemble's is its mean.

        If any are left out, the sheet and a warning say so.
        """
        if isinstance(self.source, BatchResult):
            jobs = zip(self.source.parameters, self.source, strict=True)
            runs = [(parameters, result) for parameters, result in jobs if result.record["items"]]
            if not runs:
                raise InputError("no job of this batch has stored anything")
            if len(runs) < len(self.source):
                sheet.note(f"{len(runs)} of {len(self.source)} jobs")
                warn(f"{len(runs)} of the {len(self.source)} jobs are drawn: the others have stored nothing")
        else:
            runs = [({}, self.of(Result))]
        note_points_left_out(sheet, max((result for _, result in runs), key=count_points))
        return [
            (caption(parameters | point), data)
            for parameters, result in runs
            for point, data in at_points(result, result.observe(mean=True))
        ]
