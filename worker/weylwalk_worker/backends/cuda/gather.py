"""Walks on groups and graphs on a GPU: the arguments of gather.cu."""

import numpy as np

from weylwalk.model.graphs.observables import TALLIES
from weylwalk_worker.backends.arrays import Array
from weylwalk_worker.backends.cuda.launcher import Launcher
from weylwalk_worker.backends.cuda.sources import source
from weylwalk_worker.backends.gather import Wiring

_MOST_SHARES = 2**19


class CudaGather:
    def __init__(self, launcher: Launcher, tables: list[Array], wiring: Wiring) -> None:
        """`tables` are the arrays of `wiring`, on the device."""
        self._launcher, self._wires = launcher, (*tables, wiring.cell, wiring.marked)
        self._blocks = launcher.blocks(len(wiring.coin))
        self.most_rows = _MOST_SHARES // self._blocks

    def run(self, psi: Array, visits: Array, schedule: np.ndarray) -> np.ndarray:
        text = source("gather", np.finfo(psi.dtype).bits == 64)
        name, row = "gather" if psi.dtype.kind == "c" else "gather_real", 0
        shares = self._launcher.xp.zeros((int(schedule[:, 2].sum()) + 1, self._blocks, TALLIES))
        for side, count, observed in schedule.tolist():
            state = psi[side], psi[1 - side], visits, shares[row]
            self._launcher.launch(text, name, count, *state, count, observed, *self._wires)
            row += observed
        return self._launcher.runtime.to_host(shares)[:-1].sum(axis=1)
