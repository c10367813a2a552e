"""What a picture is asked to show, and the data that it takes from its source."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import xarray

from weylwalk.errors import InputError
from weylwalk.model.job import Evolution
from weylwalk.model.outputs import Outputs
from weylwalk.model.state import Block, State
from weylwalk.results.result import BatchResult, Result

T = TypeVar("T")
Labelled = TypeVar("Labelled", xarray.Dataset, xarray.DataArray)

MAX_FRAMES = 200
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

    def _state_at(self, t: int | None) -> State:
        result = self.of(Result)
        return _root_of_distribution(result, t) if is_ensemble(result) else result.snapshot(t)

    def state(self) -> State:
        """For pictures of the probability alone."""
        return self.source if isinstance(self.source, State) else self._state_at(self.t)

    def frames(self) -> Iterator[State]:
        """The snapshots, thinned evenly if there are very many. Empty windows are left out."""
        result = self.of(Result)
        times = (
            result.times[:: -((len(result.times) - 1) // MAX_FRAMES + 1)][::-1] if result.times else [None]
        )
        return (state for state in map(self._state_at, times) if state.blocks)

    def curves(self) -> list[tuple[str, xarray.Dataset]]:
        """A caption and a series for each job and each point. An ensemble's is its mean."""
        source = self.source if isinstance(self.source, BatchResult) else self.of(Result)
        runs = (
            [pair for pair in zip(source.parameters, source, strict=True) if pair[1].record["items"]]
            if isinstance(source, BatchResult)
            else [({}, source)]
        )
        return [
            (caption(parameters | point), data)
            for parameters, result in runs
            for point, data in at_points(result, result.observe(mean=True))
        ]
