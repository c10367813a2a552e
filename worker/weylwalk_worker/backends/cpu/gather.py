"""The gather kernel on a CPU. Sums are in double precision, whatever that of the state."""

import numpy as np

from weylwalk.model.graphs.observables import TALLIES
from weylwalk_worker.backends.cpu.simd import kernel
from weylwalk_worker.backends.cpu.threads import Threads
from weylwalk_worker.backends.gather import Wiring

_CHUNK_INPUTS = 2**12
_MOST_SHARES = 2**17


@kernel
def _gather(
    psi: np.ndarray,
    visits: np.ndarray,
    wiring: Wiring,
    schedule: np.ndarray,
    shares: np.ndarray,
    chunk: int,
    start: int,
    stop: int,
) -> None:
    """Equation (23) on the chunks from `start` to `stop`, which each have `chunk` vertices.

    `shares` is (observation, chunk, tally).
    """
    first, source, coin, distance, mirrors, rows, terms, places, values, cell, marked = wiring
    row, zero = 0, 0 * values[0]
    for step in range(len(schedule)):
        side, count, observed = schedule[step, 0], schedule[step, 1], schedule[step, 2]
        new, old = psi[side], psi[1 - side]
        for part in range(start, stop):
            norm = squares = near = far = home = found = 0.0
            least, most = min(count, part * chunk), min(count, (part + 1) * chunk)
            if not cell:
                # In a loop of their own, many of these loads are under way at once.
                inputs, out = source[first[least] : first[most]], new[first[least] : first[most]]
                for j in range(len(inputs)):
                    out[j] = old[inputs[j]]
            for v in range(least, most):
                k, begin, end, p = coin[v], first[v], first[v + 1], 0.0
                if rows[k] >= 0:
                    for r in range(cell or end - begin):
                        total = zero
                        for n in range(terms[rows[k] + r], terms[rows[k] + r + 1]):
                            total += values[n] * old[source[begin + places[n, 0]] + places[n, 1]]
                        new[(v * cell if cell else begin) + r] = total
                        p += total.real * total.real + total.imag * total.imag
                elif end > begin:
                    a, b, w, total = mirrors[k, 0], mirrors[k, 1], mirrors[k, 2], zero
                    out = new[begin : end - 1]
                    for j in range(len(out)):
                        x = zero + out[j]
                        total += x
                        p += x.real * x.real + x.imag * x.imag
                    last = zero + new[end - 1]
                    p += last.real * last.real + last.imag * last.imag
                    total = a * (total + w * last)
                    for j in range(len(out)):
                        out[j] = total + b * out[j]
                    new[end - 1] = w * total + b * last
                visits[v] += p
                if observed:
                    d = float(distance[v])
                    norm, squares, near, far = norm + p, squares + p * p, near + p * d, far + p * d * d
                    home, found = home + p * (d == 0), found + p * (k < marked)
            if observed:
                for tally, value in enumerate((norm, squares, near, far, home, found)):
                    shares[row, part, tally] = value
        row += observed


class CpuGather:
    def __init__(self, threads: Threads, wiring: Wiring) -> None:
        self._threads, self._wiring = threads, wiring
        self._degree = len(wiring.source) / len(wiring.coin)
        self._chunk = max(1, int(_CHUNK_INPUTS / max(1, self._degree)))
        self._chunks = -(-len(wiring.coin) // self._chunk)
        self.most_rows = max(1, _MOST_SHARES // self._chunks)

    def run(self, psi: np.ndarray, visits: np.ndarray, schedule: np.ndarray) -> np.ndarray:
        shares = np.zeros((int(schedule[:, 2].sum()), self._chunks, TALLIES))
        # Threads meet after each step. Small steps all go in one call.
        work, row = schedule[:, 1] * self._degree, 0
        small = len(schedule) - int(self._threads.worth_sharing(work).sum())
        for steps in filter(len, np.split(schedule, range(small, len(schedule)))):
            count, arguments = (
                int(steps[-1, 1]),
                (psi, visits, self._wiring, steps, shares[row:], self._chunk),
            )
            self._threads.over(-(-count // self._chunk), count * self._degree, _gather, *arguments)
            row += int(steps[:, 2].sum())
        return shares.sum(axis=1)
