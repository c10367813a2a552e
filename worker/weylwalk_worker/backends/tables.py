"""Small per-axis tables that the kernels of both devices take."""

from collections.abc import Sequence

import numpy as np

from weylwalk.model.walks import Stencil
from weylwalk_worker.backends import Array


def trigonometry(k: np.ndarray, multiple: int = 1) -> np.ndarray:
    """(cos k, sin k), padded to a multiple of the given length."""
    k = np.concatenate([k, np.zeros(-len(k) % multiple)])
    return np.stack([np.cos(k), np.sin(k)])


def waves(stencil: Stencil, k: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Per axis, e^{ikh} as (hop, mode)."""
    hops = np.pad(stencil.hops, ((0, 0), (3 - stencil.hops.shape[1], 0)))
    return [np.exp(1j * np.outer(hops[:, axis], k[axis])) for axis in range(3)]


def strides(array: Array) -> tuple[int, ...]:
    """In bytes, of an array whose rows are contiguous, as the kernels need them to be."""
    if array.shape[-1] > 1 and array.strides[-1] != array.itemsize:
        raise ValueError(f"the last axis must be contiguous, found strides {array.strides}")
    return (*array.strides[:-1], array.itemsize)


def terms(pattern: np.ndarray) -> tuple[tuple[int, int, int], ...]:
    return tuple((h, row, column) for h, row, column in np.argwhere(pattern).tolist())
