"""One member at a time, as a job of its own: for large members, and to explain a failure."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from weylwalk.analysis.observables import densities
from weylwalk.errors import InputError
from weylwalk.model.layout import Layout
from weylwalk.model.outputs import Outputs
from weylwalk.model.series import Series
from weylwalk.model.state import State
from weylwalk.store.part_progress import BlockProgress
from weylwalk_worker.methods.base import Setting
from weylwalk_worker.methods.controller import Absorbed, Controller
from weylwalk_worker.methods.step import Steps

Pause = Callable[[Callable[[], BlockProgress]], None]
"""Called a few times a second, with what gives the progress so far. It may raise, to stop the work."""


class _Row:
    """Listens to a member's evolution, and records it in the last of the block's `rows`."""

    def __init__(self, outputs: Outputs, rows: np.ndarray, count: int, pause: Pause) -> None:
        self._outputs = outputs
        self._rows = rows
        self._count = count
        self._pause = pause
        self.values = rows[-1]

    def observed(self, series: Series) -> None:
        rows = self._outputs.times.searchsorted(series["t"])
        for name, variable in self._outputs.series.items():
            variable.of(self.values)[rows] = series[name]

    def snapshot(self, state: State, absorbed: Absorbed) -> None:
        target = self._outputs.distributions[state.t].of(self.values)
        for grid, p in densities(state):
            target[self._outputs.cells(state.t, grid)] = p

    def paused(self, t: int, absorbed: Absorbed, state: Callable[[], State] | None) -> None:
        assert state
        losses = np.array([list(absorbed.values())], float)
        self._pause(lambda: BlockProgress(self._count, False, self._rows, losses, state()))


def _evolve(
    setting: Setting, outputs: Outputs, member: int, row: _Row, resumed: BlockProgress | None
) -> None:
    setting.pulse()
    try:
        spec = setting.spec.member(member)
        own = replace(setting, spec=spec, layout=Layout(spec), resumed=resumed.state if resumed else None)
        losses = dict(zip(spec.dynamics.absorbers, resumed.absorbed[0], strict=True)) if resumed else None
        recorded_until = resumed.state.t if resumed else -1
        snapshots = [t for t in spec.snapshot_times if t > recorded_until]
        observations = outputs.times[outputs.times > recorded_until].tolist()
        Controller(own, Steps, losses).run(snapshots, observations, row)
    except InputError as error:
        raise InputError(f"{outputs.ensemble.label(member)}: {error}") from None


def rows_one_by_one(
    setting: Setting,
    outputs: Outputs,
    members: Sequence[int],
    pause: Pause = lambda progress: None,
    resumed: BlockProgress | None = None,
) -> np.ndarray:
    """What the members record, as (member, column) of the `Outputs`."""
    rows = np.zeros((len(members), outputs.columns))
    first = 0
    if resumed:
        rows[: len(resumed.rows)] = resumed.rows
        first = len(resumed.rows) - 1
    for n in range(first, len(members)):
        row = _Row(outputs, rows[: n + 1], len(members), pause)
        _evolve(setting, outputs, members[n], row, resumed if n == first else None)
    return rows
