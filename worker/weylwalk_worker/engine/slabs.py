"""Cutting a ring across x into slabs, for several ranks. See docs/theory.md, "Slabs".

A slab is a smaller ring: its own sites, and a halo of its neighbours' on each side. The same filter steps it,
so its own sites get the same bits. What is wrong spreads from where the two halos meet, and they are renewed
before it gets through them.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from weylwalk.errors import InputError
from weylwalk.model.lattice import Grid
from weylwalk.model.layout import Family, Layout
from weylwalk_worker.engine.kernel import KERNEL_AXES
from weylwalk_worker.engine.ring import Extent, Frame, Ring

MAX_STEPS = {"cpu": {1: 256, 2: 32, 3: 24}, "gpu": {1: 64, 2: 8, 3: 4}}
"""Between two exchanges, by dimension. More would make no sweep deeper."""
_DEEP_ENOUGH = 8


@dataclass(frozen=True)
class Halo:
    """In cells."""

    below: int
    above: int

    @classmethod
    def of(cls, frame: Frame, steps: int) -> "Halo":
        """Wide enough for every site whose amplitude or field reaches an own site, or a tally of one."""
        step, spacing = frame.step, frame.ring.spacing[0]
        drift, slots = step.drift[0], [slot[0] for slot in step.slots]
        reach = spacing * step.program.kernel.reach[KERNEL_AXES[len(step.drift)][0]]
        places = [origin[0] for origin in step.program.leaves.places]
        read, written = slots + places, [drift + slot for slot in slots] + places
        below = (steps - 1) * max(0, drift + reach) + reach + max(written) - min(read)
        above = (steps - 1) * -drift + max(read) - min(written)
        return cls(*(max(1, -(-width // spacing)) for width in (below, above)))

    @property
    def widest(self) -> int:
        return max(self.below, self.above)


class Slab(Frame):
    """The `cells` of a family's `whole` ring, and their halo. At time `t`, cell 0 begins the halo."""

    def __init__(self, layout: Layout, family: Family, cells: range, halo: Halo, t: int = 0) -> None:
        super().__init__(layout, family)
        self.whole, self.cells, self.halo = self.ring, cells, halo
        spacing, (first, *others), (_, *shape) = self.whole.spacing, self.whole.first, self.whole.shape
        self.own = first + spacing[0] * cells.start, first + spacing[0] * cells.stop - 1
        count, axis = halo.below + len(cells) + halo.above, KERNEL_AXES[len(spacing)][0]
        self.ring = Ring(
            (self.own[0] - spacing[0] * halo.below, *others), spacing, (count, *shape), self.whole.shape[0]
        )
        cut = np.arange(3) == axis
        self.extent = Extent(
            np.where(cut, count + 1, self.extent.cells), np.where(cut, 0, self.extent.growth)
        )
        # By whole cells, which leaves the filter as it is.
        self.corner[0] += (self.ring.first[0] - self.corners(np.array([t]))[0, 0]) // spacing[0] * spacing[0]

    def sites(self, slot: int, cells: range, t: int) -> Grid:
        """Those that a slot has at time `t`, in these cells of the whole ring, or beyond its ends."""
        held, spacing = self.held(t)[slot], self.ring.spacing[0]
        first = self.whole.first[0] + spacing * cells.start
        origin = first + (held.origin[0] - first) % spacing
        return replace(held, origin=(origin, *held.origin[1:]), shape=(len(cells), *held.shape[1:]))


class Cuts:
    """One family's ring, shared among the job's ranks. A `halo` lasts for so many `steps`."""

    def __init__(self, layout: Layout, family: Family, device: str) -> None:
        self._layout, self._family, self._device, ranks = layout, family, device, layout.spec.slabs
        self.cells = Ring.of(layout, family).shape[0]
        self.bounds = [self.cells * rank // ranks for rank in range(ranks + 1)]
        frame, thinnest = Slab(layout, family, range(self.cells), Halo(0, 0)), self.cells // ranks
        halos = {n: Halo.of(frame, n) for n in range(1, MAX_STEPS[device][layout.spec.walk.axes] + 1)}
        if thinnest < (least := halos[1].widest):
            raise InputError(
                f"ranks = {ranks} is too many for so thin a lattice: of its planes across x each rank needs "
                f"{least}, and there are {self.cells}; set ranks to at most {max(1, self.cells // least)}"
            )
        # Halos are work that is done twice, but sweeps of few steps are slow.
        self.steps = max(
            n
            for n, halo in halos.items()
            if n == 1 or (halo.below + halo.above) * (4 if n <= _DEEP_ENOUGH else 16) <= thinnest
        )
        self.halo = halos[self.steps]

    def slabs(self, rank: int, t: int = 0) -> list[Slab]:
        """On a GPU the two edges are slabs of their own, so that the middle need not wait for other ranks."""
        first, last, edge = self.bounds[rank], self.bounds[rank + 1], self.halo.widest
        apart = self._device == "gpu" and last - first >= 4 * edge
        ends = [first, first + edge, last - edge, last] if apart else [first, last]
        return [Slab(self._layout, self._family, range(*span), self.halo, t) for span in pairwise(ends)]
