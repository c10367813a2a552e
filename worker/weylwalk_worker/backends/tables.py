"""Small per-axis tables that the kernels of both devices take."""

from collections.abc import Sequence

import numpy as np

from weylwalk.model.dynamics.stencil import Stencil


def trigonometry(k: np.ndarray, multiple: int = 1) -> np.ndarray:
    """(cos k, sin k), padded to a multiple of the given length."""
    k = np.concatenate([k, np.zeros(-len(k) % multiple)])
    return np.stack([np.cos(k), np.sin(k)])


def waves(stencil: Stencil, k: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Per axis, e^{ikh} as (hop, mode)."""
    hops = np.pad(stencil.hops, ((0, 0), (3 - stencil.hops.shape[1], 0)))
    return [np.exp(1j * np.outer(hops[:, axis], k[axis])) for axis in range(3)]
