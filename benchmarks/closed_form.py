"""The modular closed form against Python integers."""

from collections.abc import Iterator
from math import comb

import numpy as np

from common import Row, at_least, best, once
from weylwalk.model.coefficients import counts, entries, from_limbs
from weylwalk.model.exact import cone
from weylwalk_worker import amplitude
from weylwalk_worker.backends.loader import load_backend
from weylwalk_worker.exact.reference import u
from weylwalk_worker.exact.table import Planes


def _krawtchouk(n: int, rows: int, columns: int) -> list[list[int]]:
    table = [[comb(n, p) for p in range(columns)]]
    for _ in range(rows - 1):
        before, row = table[-1], [1]
        for p in range(1, columns):
            row.append(before[p] - before[p - 1] - row[-1])
        table.append(row)
    return table


def site_by_recurrences(t: int, k1: int, k2: int, k3: int) -> tuple[int, ...]:
    outer, r = [row[k3] for row in _krawtchouk(t, t + 1, k3 + 1)], [0] * 4
    for last in (0, 1):
        sizes, terms = (k1 - last, t - 1 - k1 + last), min(k1, t - k1) + 1
        left, right = (list(zip(*_krawtchouk(n, terms, min(n, k2) + 1), strict=True)) for n in sizes)
        for a, b in np.ndindex(2, 2):
            weights = [(n, weight) for n in range(terms) if (weight := u(t, k1, a, last, n))]
            for j in range(k2 + 1):
                p, q = j - last * b, k2 - j - (1 - last) * b
                if 0 <= p < len(left) and 0 <= q < len(right):
                    x, y, dx, dy = left[p], right[q], (1 - a) * last, a * (1 - last)
                    inner = sum(weight * x[n - dx] * y[n - dy] for n, weight in weights)
                    r[2 * a + b] += (-1) ** (j + (a ^ last) * b) * outer[k1 + k2 - 2 * j] * inner
    return tuple(r)


def table_by_stepping(t: int) -> np.ndarray:
    """Σ R_ab B_ab as (row, column, K₁, K₂, K₃): three real butterflies a step, in Python integers."""
    upper, lower = np.eye(2, dtype=int).astype(object).reshape(2, 2, 1, 1, 1)

    def grown(array: np.ndarray, axis: int, shift: int) -> np.ndarray:
        zeros = np.zeros_like(array.take([0], axis))
        return np.concatenate([zeros, array] if shift else [array, zeros], axis)

    for _ in range(t):
        upper, lower = grown(upper, 1, 0), grown(lower, 1, 1)
        upper, lower = grown(upper + lower, 3, 1), grown(upper - lower, 3, 0)
        upper, lower = grown(upper + lower, 2, 1), grown(lower - upper, 2, 0)
        upper, lower = lower - upper, -upper - lower
    return np.stack([upper, lower])


def closed_form() -> Iterator[Row]:
    at, found = (396, -234, 132), []
    python = once(lambda: found.append(site_by_recurrences(1000, *counts(1000, at))))
    if amplitude(1000, at).r != found[0]:
        raise SystemExit("the recurrences disagree with the modular closed form")
    (ours,) = best(lambda: amplitude(1000, at, device="cpu"))
    yield at_least(
        "One exact site, t = 1000, against the recurrences in Python integers",
        f"{ours * 1e3:.0f} ms against {python:.1f} s",
        python / ours,
        10,
    )

    def table() -> list:
        planes = Planes(load_backend("cpu"), 64, cone(64), exact=True)
        held = list(planes.get(planes.k1))
        return [held, [planes.propagator(held[(64 - abs(z)) // 2], z, 1) for z in range(-64, 65, 2)]]

    python = once(lambda: found.append(table_by_stepping(64)))
    exact = np.array(entries(from_limbs(table()[0][20].limbs, 64)))
    if not (abs(exact) == abs(found[1][:, :, 20, :33, :33].reshape(4, 33, 33))).all():
        raise SystemExit("stepping in integers disagrees with the table")
    (ours,) = best(table, rounds=5)
    yield at_least(
        "Whole exact table, t = 64, against stepping in Python integers",
        f"{ours * 1e3:.0f} ms against {python:.1f} s",
        python / ours,
        20,
    )
    large = Planes(load_backend("cpu"), 256, cone(256), exact=True)
    seconds = once(lambda: sum(1 for _ in large.propagators(1)))
    yield Row("Whole exact table, t = 256, in process", "integers and rounded propagator", f"{seconds:.1f} s")
