"""What the methods ask of a device. Back ends load on first use.

Arrays on a device always have three space axes; walks in fewer dimensions get leading axes of length 1.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from weylwalk.model.walks import Stencil

if TYPE_CHECKING:
    from weylwalk_worker.backends.cuda.runtime import CupyRuntime

Array = Any
"""A NumPy or CuPy array."""


@dataclass
class StencilData:
    """A family of sublattices in a fixed frame, as the general step kernel takes it.

    The two buffers are (slot, component, x, y, z), and the state at time t is in `buffers[t % 2]`. Rows
    have `ghost` extra cells at each end. The leading axis of the other arrays is the parity of the time
    being computed.
    """

    buffers: Sequence[Array]
    shape: tuple[int, ...]
    ghost: int
    periodic: bool
    pattern: np.ndarray
    coefficients: Array
    """The entries that `pattern` marks, in its order."""
    sources: Array
    """(2, slot, hop, 4): the slot that a hop reads, and its offset in cells."""
    factors: Array | None
    """(2, slot, axis, cell): complex factors whose product over the axes multiplies each site."""
    survival: Array | None
    """Like `factors`: the share of the probability that is not absorbed."""
    field: Array | None
    """(2, slot, x, y, z): a further factor for each site."""
    nonlinearity: float


class WeylStepper(Protocol):
    """One sublattice under the free Weyl walk. Cell 0 moves by −1 along each axis at every step."""

    array: Array
    factor: complex
    """ψ is factor · array."""

    def advance(self, steps: int) -> None: ...


class Backend(Protocol):
    name: str
    xp: Any
    width: int
    """How many items `each` works on at once."""

    def each(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Map `function` over at most `width` items. It may use `xp`, `krawtchouk`, `centre`, `rebuild`."""

    def to_host(self, array: Array) -> np.ndarray: ...

    def upload(self, array: np.ndarray) -> Array:
        """The array on the device, however large it is."""

    def fill(self, target: Array, write: Callable[[np.ndarray], None]) -> None:
        """Let `write` set the zeros of `target`, as an array on the host."""

    def synchronize(self) -> None: ...

    def fft(self, array: Array, axis: int, *, inverse: bool = False) -> None:
        """Transform in place, with no normalisation."""

    def weyl_stepper(
        self, shape: Sequence[int], capacity: Sequence[int], dtype: np.dtype, sign: int, periodic: bool
    ) -> WeylStepper: ...

    def stencil_buffer(self, shape: Sequence[int], dtype: np.dtype, ghost: int) -> Array:
        """Zeros for one of `StencilData.buffers`, laid out as suits the device."""

    def stencil_steps(self, data: StencilData, t: int, boxes: np.ndarray) -> np.ndarray:
        """Step on from `t`, over boxes[step, slot, axis] = (start, stop). Returns what each absorbed."""

    def weyl_modes(
        self,
        out: Array,
        source: Array,
        /,
        k: Sequence[np.ndarray],
        phases: Sequence[np.ndarray],
        t: int,
        sign: int,
    ) -> None:
        """out = Π phases · W(k)^t · source, for arrays (2, x, y, z) that may be one and the same."""

    def walk_modes(self, array: Array, stencil: Stencil, k: Sequence[np.ndarray], t: int) -> None:
        """array ← W(k)^t · array for any walk."""

    def octant_modes(self, k: Sequence[np.ndarray], t: int, sign: int) -> Array:
        """The eight real parts of the Weyl W(k)^t, by parity: index 4·odd_x + 2·odd_y + odd_z."""

    def unfold(
        self,
        out: Array,
        parts: Array,
        spinors: np.ndarray,
        cells: Sequence[np.ndarray],
        signs: Sequence[np.ndarray],
    ) -> None:
        """out[c, i, j, k] = Σ_p spinors[p, c] · parts[p, cells(i, j, k)], times the signs of p's odd axes."""

    def reduce(self, array: Array) -> tuple[np.ndarray, ...]:
        """The marginals xy, xz and yz of |ψ|², and Σ ψψ†, in double precision."""

    def krawtchouk(self, n: int, rows: int, columns: range, primes: Array, first: Array) -> Array:
        """(prime, m, p): Kr(n, m, p) · n!/(n − m)! as centred residues, given the row m = 0."""

    def centre(self, array: Array, primes: Array) -> None:
        """Reduce a contiguous array (prime, ...) of whole numbers to centred residues, in place."""

    def site_sums(self, sizes: Sequence[int], primes: Array, starts: Array, weights: Array) -> Array:
        """The sums over n for one site; `exact.site` gives the layout."""

    def rebuild(self, sums: Array, modulus: Array, exponent: int) -> tuple[Array, Array]:
        """From Chinese-remainder sums (4, site, limb + 1): R_ab as limbs, and entries · 2^−exponent."""


@cache
def gpu_runtime() -> "CupyRuntime":
    from weylwalk_worker.backends.cuda.runtime import CupyRuntime

    return CupyRuntime()


@cache
def load_backend(device: str) -> Backend:
    if device == "gpu":
        from weylwalk_worker.backends.cuda.backend import CudaBackend

        return CudaBackend(gpu_runtime())
    from weylwalk_worker.backends.cpu.backend import CpuBackend

    return CpuBackend()
