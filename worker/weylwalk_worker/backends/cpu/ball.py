"""Finding the elements of a group that a walk reaches. It runs on the host, whatever the device."""

from typing import NamedTuple

import numpy as np

from weylwalk.model.graphs.groups import LIMIT
from weylwalk_worker.backends.cpu.simd import helper, kernel

OVERFLOW = -1


class Found(NamedTuple):
    """Rows for the elements, and a hash table of their numbers plus 1, whose length is a power of 2.

    heads[g, h] is the number of g·h, and stays −1 until that has been expanded.
    """

    elements: np.ndarray
    distance: np.ndarray
    heads: np.ndarray
    slots: np.ndarray


@helper
def _slot(slots: np.ndarray, elements: np.ndarray, new: int) -> int:
    """That of the element which equals row `new`, or else the free one where it belongs."""
    mixed = 0
    for entry in elements[new]:
        mixed = (mixed ^ entry) * -7046029254386353131
        mixed ^= mixed >> 29 & 2**35 - 1
    slot = mixed & len(slots) - 1
    while slots[slot]:
        differences = 0
        for i in range(elements.shape[1]):
            differences |= elements[slots[slot] - 1, i] ^ elements[new, i]
        if not differences:
            break
        slot = slot + 1 & len(slots) - 1
    return slot


@helper
def _multiply(out: np.ndarray, g: np.ndarray, h: np.ndarray, n: int, modulus: int) -> bool:
    """out = g·h, for n × n matrices or, if n is 0, permutations. False if a sum might not fit."""
    for i in range(0 if n else len(out)):
        out[i] = g[h[i]]
    for i in range(n):
        for j in range(n):
            total, bound = 0, 0.0
            for k in range(n):
                total += g[i * n + k] * h[k * n + j]
                bound += abs(float(g[i * n + k]) * float(h[k * n + j]))
            if bound >= LIMIT and not modulus:
                return False
            out[i * n + j] = total % modulus if modulus else total
    return True


@kernel
def expand(
    found: Found, moves: np.ndarray, n: int, modulus: int, done: int, count: int, radius: int, stop: int
) -> tuple[int, int]:
    """A search by breadth: multiply the elements from `done` on by each move, and keep the new products.

    `count` elements are known. It ends at the element `stop`, at the `radius`, or when the rows are nearly
    full. Returns `done` and `count`, which is `OVERFLOW` if the integers would.
    """
    elements, distance, heads, slots = found
    for known in range(0 if slots[_slot(slots, elements, 0)] else count):
        slots[_slot(slots, elements, known)] = known + 1
    while done < min(count, stop) and distance[done] < radius and count + len(moves) < len(elements):
        for h in range(len(moves)):
            if not _multiply(elements[count], elements[done], moves[h], n, modulus):
                return done, OVERFLOW
            slot = _slot(slots, elements, count)
            if not slots[slot]:
                slots[slot], distance[count] = count + 1, distance[done] + 1
                heads[count] = -1
                count += 1
            heads[slots[slot] - 1, h] = done
        done += 1
    return done, count
