"""A part that is stopped at any pause goes on from its checkpoint, and gives the same bits."""

import threading
from itertools import count

import numpy as np
import pytest

import weylwalk as ww
from weylwalk.client.prepare import prepare
from weylwalk.model.layout import Layout
from weylwalk.store.local import LocalStore
from weylwalk_worker.methods import controller
from weylwalk_worker.methods.base import Setting
from weylwalk_worker.methods.ensembles import computing, division, tours
from weylwalk_worker.service.part_checkpoints import PartCheckpoints
from weylwalk_worker.service.tenure import Interrupted, Tenure

NOISE = {"potential": {"kind": "formula", "phi": "random(x, t)"}, "checkpoint_seconds": 1e-9}
TIMES = {"t": 11, "snapshots": [0, 5], "observe_every": 2}
LOSSY = ww.Layers([ww.Coin("hadamard"), ww.Shift([1, -1]), ww.Absorb("(x == 2)/2", "wall")])
JOBS = {
    "a lossy line": (ww.gaussian(1), {"walk": LOSSY}),
    "an odd ring": (ww.point(), {"walk": LOSSY, "lattice": {"period": [7]}, "precision": "single"}),
    "a plane": (ww.point(), {"walk": ww.Dirac(mass=0.3, dimension=2)}),
}


class Stopping(Tenure):
    """Stops the work at its second checkpoint, and counts the pauses."""

    def __init__(self, stops):
        super().__init__("job", threading.Event())
        self._stops = stops
        self.pauses = 0
        self.lost = []

    @property
    def reason_to_stop(self):
        self.pauses += 1
        return "stop" if self._stops and self.pauses == 3 else None

    def note_lost_work(self, explanation):
        self.lost.append(explanation)


@pytest.fixture
def compute(backend, monkeypatch, tmp_path):
    """Computes all the members as one part of two blocks, with a pause every few steps."""
    monkeypatch.setattr(tours, "MAX_STEPS", 3)
    monkeypatch.setattr(computing, "PAUSE_SECONDS", 0)
    monkeypatch.setattr(controller, "MAX_STRIDE", 3)

    def run(initial, keys, lease, *, together):
        members = 11 if together else 3
        spec, inputs = prepare(initial, keys | NOISE | TIMES | {"ensemble": {"realisations": members}})
        cuts = division.Division(spec)
        cuts.block = 8 if together else 2
        cuts.flocks = lambda device: together
        checkpoints = lease and PartCheckpoints(spec, LocalStore(tmp_path), lease)
        setting = Setting(spec, Layout(spec), backend, inputs)
        (part,) = computing.Computer(setting, cuts, (members,), checkpoints).parts([0])
        return np.concatenate([part.series.ravel(), part.average.mean.ravel(), part.average.squares.ravel()])

    return run


@pytest.mark.parametrize(
    ("name", "together"), [*((name, True) for name in JOBS), ("a lossy line", False)], ids=str
)
def test_a_part_that_is_stopped_again_and_again_gives_the_same_bits(compute, tmp_path, name, together):
    expected = compute(*JOBS[name], None, together=together)
    for stops in count():
        assert stops < 30, "it makes no progress"
        try:
            found = compute(*JOBS[name], Stopping(True), together=together)
            break
        except Interrupted:
            assert 1 <= len(list(tmp_path.glob("jobs/job/part_checkpoints/0/*"))) <= 2
    assert stops >= 1 and found.tobytes() == expected.tobytes()


def test_a_damaged_checkpoint_gives_way_to_the_one_before(compute, tmp_path):
    job = JOBS["a lossy line"]
    with pytest.raises(Interrupted):
        compute(*job, Stopping(True), together=True)
    _, latest = sorted(tmp_path.glob("jobs/job/part_checkpoints/0/*"))
    next(latest.glob("block-0.zarr/psi/c*")).unlink()
    lease = Stopping(False)
    found = compute(*job, lease, together=True)
    assert len(lease.lost) == 1 and found.tobytes() == compute(*job, None, together=True).tobytes()


@pytest.mark.parametrize("together", [True, False])
def test_a_checkpoint_of_members_that_stepped_otherwise_is_not_misread(compute, tmp_path, together):
    job = JOBS["a lossy line"]
    expected = compute(*job, None, together=together)
    with pytest.raises(Interrupted):
        compute(*job, Stopping(True), together=not together)
    assert compute(*job, Stopping(False), together=together).tobytes() == expected.tobytes()
