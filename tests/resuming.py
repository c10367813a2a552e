"""Stepping a job in this process from any of its states, as a worker does from a checkpoint."""

from weylwalk.model.layout import Layout
from weylwalk_worker.methods.base import Setting
from weylwalk_worker.methods.controller import Controller
from weylwalk_worker.methods.step import Steps


class Kept:
    """A listener that keeps every snapshot, and the bytes of every row of the series."""

    def __init__(self):
        self.states, self.absorbed, self.rows = {}, {}, {}

    def observed(self, series):
        self.rows |= {
            t: {name: values[n].tobytes() for name, values in series.items()}
            for n, t in enumerate(series["t"])
        }

    def snapshot(self, state, absorbed):
        self.states[state.t], self.absorbed[state.t] = state.load(copy=True), absorbed

    def paused(self, t, absorbed, state):
        pass


def stepped(backend, spec, inputs, snapshots, resumed=None, absorbed=None):
    """Step a job from its start, or from the state `resumed`, and return all that it produced."""
    kept, setting = Kept(), Setting(spec, Layout(spec), backend, inputs, resumed)
    Controller(setting, Steps, absorbed).run(
        snapshots, [t for t in spec.observation_times if t > setting.t0], kept
    )
    return kept
