"""One member at a time, as a job of its own: for large members, and to explain a failure."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from weylwalk.analysis.observables import densities
from weylwalk.errors import InputError
from weylwalk.model.layout import Layout
from weylwalk.model.outputs import Outputs
from weylwalk.model.series import Series
from weylwalk.model.state import State
from weylwalk_worker.methods.base import Setting
from weylwalk_worker.methods.controller import Absorbed, Controller
from weylwalk_worker.methods.step import Steps


class _Row:
    """Listens to a member's evolution."""

    def __init__(self, outputs: Outputs, pulse: Callable[[], None]) -> None:
        self._outputs, self._pulse, self.values = outputs, pulse, np.zeros(outputs.columns)

    def observed(self, series: Series) -> None:
        rows = self._outputs.times.searchsorted(series["t"])
        for name, variable in self._outputs.series.items():
            variable.of(self.values)[rows] = series[name]

    def snapshot(self, state: State, absorbed: Absorbed) -> None:
        target = self._outputs.distributions[state.t].of(self.values)
        for grid, p in densities(state):
            target[self._outputs.cells(state.t, grid)] = p

    def paused(self, t: int, absorbed: Absorbed, state: Callable[[], State] | None) -> None:
        self._pulse()


def row_of(setting: Setting, outputs: Outputs, member: int) -> np.ndarray:
    setting.pulse()
    row = _Row(outputs, setting.pulse)
    try:
        spec = setting.spec.member(member)
        controller = Controller(replace(setting, spec=spec, layout=Layout(spec)), Steps)
        controller.run(spec.snapshot_times, outputs.times.tolist(), row)
    except InputError as error:
        raise InputError(f"{outputs.ensemble.label(member)}: {error}") from None
    return row.values
