"""What the methods ask of a device, by subject.

Outside `stepping`, arrays have three space axes, and walks in fewer dimensions get leading axes of length 1.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Protocol, TypeVar

import numpy as np

from weylwalk.model.dynamics.stencil import Stencil
from weylwalk_worker.backends.arrays import Array
from weylwalk_worker.backends.flocks import Flock
from weylwalk_worker.backends.gather import Gather, Wiring
from weylwalk_worker.backends.stepping import Loaded, Stepping
from weylwalk_worker.backends.team import Parcel, Team

T = TypeVar("T")
U = TypeVar("U")


class Spectra(Protocol):
    """For the spectral method."""

    def fft(self, array: Array, axis: int, *, inverse: bool = False) -> None:
        """Transform in place, with no normalisation."""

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


class Residues(Protocol):
    """For the closed form: arithmetic modulo primes."""

    def krawtchouk(self, n: int, rows: int, columns: range, primes: Array, first: Array) -> Array:
        """(prime, m, p): Kr(n, m, p) · n!/(n − m)! as centred residues, given the row m = 0."""

    def centre(self, array: Array, primes: Array) -> None:
        """Reduce a contiguous array (prime, ...) of whole numbers to centred residues, in place."""

    def site_sums(self, sizes: Sequence[int], primes: Array, starts: Array, weights: Array) -> Array:
        """The sums over n for one site; `exact.site` gives the layout."""

    def rebuild(self, sums: Array, modulus: Array, exponent: int) -> tuple[Array, Array]:
        """From Chinese-remainder sums (4, site, limb + 1): R_ab as limbs, and entries · 2^−exponent."""


class Backend(Protocol):
    """A device: its arrays and threads, and its kernels for each subject."""

    name: str
    xp: ModuleType
    width: int
    """How many items `each` works on at once."""

    @property
    def stepping(self) -> Stepping: ...

    @property
    def spectra(self) -> Spectra: ...

    @property
    def residues(self) -> Residues: ...

    def flock(self, step: Loaded, probe: Loaded, start: Array, members: int) -> Flock:
        """`start` is (member, wire, x, y, z): the first cells of the ring. The others are zero."""

    def gather(self, wiring: Wiring) -> Gather: ...

    def each(self, function: Callable[[T], U], items: Sequence[T]) -> list[U]:
        """Map `function` over at most `width` items.

        It may use `xp`, `flock`, `stepping.tabulate`, and all of `residues` but `site_sums`.
        """

    def to_host(self, array: Array) -> np.ndarray: ...

    def upload(self, array: np.ndarray) -> Array:
        """The array on the device, however large it is."""

    def fill(self, target: Array, write: Callable[[np.ndarray], None]) -> None:
        """Let `write` set the zeros of `target`, as an array on the host."""

    def swap(self, team: Team, outgoing: Sequence[Parcel], incoming: Sequence[Parcel]) -> None:
        """As `Team.swap`, for arrays on the device. It waits for no kernel, and none may be using them."""

    def synchronize(self) -> None: ...
