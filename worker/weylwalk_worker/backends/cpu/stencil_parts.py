"""Pieces that every generated step kernel calls."""

import math
from typing import Any

from weylwalk_worker.backends.cpu.simd import fma, kernel, load_complex, pair, rint, splat, store_first, times

_SERIES = tuple(
    ((-1) ** n / math.factorial(2 * n), (-1) ** n / math.factorial(2 * n + 1)) for n in range(8, -1, -1)
)


@kernel
def phase_of(angle: Any, like: Any) -> Any:
    """e^{iθ}, for θ in both lanes of each pair: the series of a quarter of the angle, squared twice."""
    # Taken modulo whole turns, which is exact, so the series stays in its range however large θ is.
    turns = angle * splat(0.5 / math.pi, like)
    x = (turns - rint(turns)) * splat(math.pi / 2, like)
    square, value = x * x, splat(0, like)
    for cosine, sine in _SERIES:
        value = fma(value, square, pair(cosine, sine, like))
    value = value * fma(x, pair(0, 1, like), pair(1, 0, like))
    value = times(value, value, pair(-1, 1, like))
    return times(value, value, pair(-1, 1, like))


@kernel
def wrapped(index: int, length: int) -> int:
    return index if 0 <= index < length else index % length


@kernel
def copy_ghosts(
    row: int, gap: int, cell: int, components: int, start: int, stop: int, length: int, ghost: int, like: Any
) -> None:
    """Repeat, beyond the ends of a periodic row, those of its cells that lie in start..stop."""
    for g in range(2 * ghost):
        k = g - ghost if g < ghost else g - ghost + length
        source = wrapped(k + length if k < 0 else k - length, length)
        if start <= source < stop:
            for c in range(components):
                store_first(row + c * gap + k * cell, load_complex(row + c * gap + source * cell, like), 2)
