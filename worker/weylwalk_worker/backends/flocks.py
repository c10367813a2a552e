"""What an ensemble asks of a device: to step and observe a flock, which is many members with one kernel.

Here the `numbers` and `tables` of a `Loaded` kernel have the member as a first axis, and no padding. An array
whose first axis has length 1 is the same for all the members.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from weylwalk_worker.backends.arrays import Array


class Glance(NamedTuple):
    """After so many `steps`, the box of this `shape` from the cell `shift` of `wire` and the next is probed.

    Unless `kept` is None, the density is kept too, from that index on.
    """

    steps: int
    wire: int
    shift: tuple[int, ...]
    shape: tuple[int, ...]
    kept: int | None


@dataclass(frozen=True, eq=False)
class Tour:
    """A stretch of steps, and the glances among them in their order. It is the same for every flock.

    `extents[n]` are the cells that may not be zero after n steps. `kept` counts the densities.
    """

    itinerary: np.ndarray
    extents: np.ndarray
    glances: list[Glance]
    probe_itinerary: np.ndarray
    kept: int


class Findings(NamedTuple):
    """On the host, with the member as the first axis.

    `tallies` (glance, tally) are those of the steps before each glance, and then of those after the last.
    `probed` (glance, ·) has the probe's tallies, and then the `moments`.
    """

    tallies: np.ndarray
    probed: np.ndarray
    densities: np.ndarray


def moments(dimension: int) -> int:
    """Their number. In cells of the box, they are each mean m_a, then Σ p·(a − m_a)(b − m_b), a ≤ b."""
    return dimension * (dimension + 3) // 2


class Flock(Protocol):
    def advance(self, tour: Tour, per_step: Array, per_glance: Array) -> Findings:
        """The values that depend on t are (member, row of the itinerary, entry), with one spare entry."""

    def amplitudes(self) -> np.ndarray:
        """A copy on the host of the whole rings, as (member, wire, x, y, z). A flock can start from it."""
