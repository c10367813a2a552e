"""What a device's gather kernel is given: equation (23), for walks on groups and graphs."""

from typing import NamedTuple, Protocol

import numpy as np

from weylwalk_worker.backends.arrays import Array


class Wiring(NamedTuple):
    """Vertex v has the inputs first[v] to first[v + 1] − 1, and input n is the old amplitude at source[n].

    Its outputs take the places of its inputs' numbers; or, if `cell` is not 0, that many places from v·cell.
    Its coin is k = coin[v], and counts as marked if k < `marked`. If rows[k] is −1 the coin reflects:
    with (a, b, w) = mirrors[k], and the weights 1, …, 1, w, output j is a·w_j·Σ_n w_n·x_n + b·x_j.
    Otherwise output r is the sum over the terms n from terms[rows[k] + r] up to the next row's, of values[n]
    times the old amplitude places[n, 1] after that of input places[n, 0].
    """

    first: np.ndarray
    source: np.ndarray
    coin: np.ndarray
    distance: np.ndarray
    mirrors: np.ndarray
    rows: np.ndarray
    terms: np.ndarray
    places: np.ndarray
    values: np.ndarray
    cell: int
    marked: int


class Gather(Protocol):
    """A wiring on a device."""

    most_rows: int
    """How many observations one call may make."""

    def run(self, psi: Array, visits: Array, schedule: np.ndarray) -> np.ndarray:
        """Take a step for each row (side, vertices, observed) of `schedule`.

        It writes psi[side] from psi[1 − side] for so many vertices, and adds their probability to `visits`.
        Returns the tallies of the steps that are observed. They depend on no thread and no pause.
        """
