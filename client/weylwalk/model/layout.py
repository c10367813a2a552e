"""Which sites an evolution can occupy at each time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from weylwalk.errors import InputError
from weylwalk.model.dynamics.spread import Travel
from weylwalk.model.initial import Formula, Point, Wave
from weylwalk.model.inputs import Upload
from weylwalk.model.job import Evolution
from weylwalk.model.kinds import Spec
from weylwalk.model.lattice import Bounds, Grid, Reach, hull, lattice_spacing, torus_bounds
from weylwalk.support.units import size_text

Parity = tuple[int, ...]
Limits = tuple[tuple[int, int], ...]
"""The first and the last coordinate along each axis."""


@dataclass(frozen=True)
class Family:
    """Sublattices that act on each other, and so must evolve together.

    Either the walk mixes them, or their amplitudes share a site where a layer reads the density. Different
    families do neither. A Weyl family is one sublattice, and a Dirac family is two.

    At t = 0, the sublattice `parities[n]` lies within `extents[n]`, and all of them within `bounds`.
    """

    parities: tuple[Parity, ...]
    extents: tuple[Limits, ...]

    @cached_property
    def bounds(self) -> Limits:
        """The smallest box that holds all the extents."""
        axes = zip(*self.extents, strict=True)
        return tuple((min(lo for lo, _ in axis), max(hi for _, hi in axis)) for axis in axes)


class Layout:
    def __init__(self, spec: Evolution) -> None:
        self.spec = spec
        self.spacing = lattice_spacing(spec.walk.axes, spec.period)
        step = spec.dynamics.spread.step
        self._drift = step.parities[0]
        self.growth = [(max(0, -least), max(0, most)) for least, most in step.limits]
        """Per axis, how far amplitude can move in a step: downwards and upwards."""
        self.families = self._families()

    def _linking_offsets(self, travels: Sequence[Travel]) -> set[Parity]:
        """The offsets between sublattices that any chain of these travels can bring to a common site."""
        offsets = {(0,) * len(self.spacing)}
        for travel in travels:
            for parity in travel.parities:
                difference = np.subtract(parity, travel.parities[0])
                offsets |= {self.parity(difference + offset) for offset in offsets}
        return offsets

    def _linked(self, site: Sequence[int], offsets: set[Parity]) -> tuple[Parity, ...]:
        """The sublattices that lie at these offsets from a site, in order."""
        return tuple(sorted(self.parity(np.add(site, offset)) for offset in offsets))

    def _occupied_extents(self) -> dict[Parity, Limits]:
        """Each sublattice that the start occupies or that a whole step mixes with one, and its extent."""
        mixed = self._linking_offsets([self.spec.dynamics.spread.step])
        starts: dict[tuple[Parity, ...], list[Grid]] = {}
        for grid in self._initial_grids():
            starts.setdefault(self._linked(grid.origin, mixed), []).append(grid)
        period = self.spec.period
        return {
            parity: torus_bounds(period) if period else hull(grids)
            for parities, grids in starts.items()
            for parity in parities
        }

    def _families(self) -> list[Family]:
        """Sublattices that a whole step keeps apart may still share sites part of the way through it.

        There they add to one density. One that stays empty adds nothing, and so is in no family.
        """
        spread = self.spec.dynamics.spread
        interacting = self._linking_offsets([spread.step, *spread.before_density])
        families: dict[tuple[Parity, ...], dict[Parity, Limits]] = {}
        for parity, extent in sorted(self._occupied_extents().items()):
            families.setdefault(self._linked(parity, interacting), {})[parity] = extent
        return [Family(tuple(members), tuple(members.values())) for members in families.values()]

    @property
    def joined_by_density(self) -> bool:
        """Whether some sublattices of a family act on each other only through the density."""
        mixed = self._linking_offsets([self.spec.dynamics.spread.step])
        return any(len(family.parities) > len(mixed) for family in self.families)

    def parity(self, site: np.ndarray) -> Parity:
        return tuple((site % self.spacing).tolist())

    def _initial_grids(self) -> list[Grid]:
        initial = self.spec.initial
        if isinstance(initial, Point):
            return [Grid(self.spec.start or (), self.spacing, (1,) * len(self.spacing))]
        if isinstance(initial, Wave):
            return self.spec.packet(initial).grids
        if isinstance(initial, Formula):
            return self.spec.formula_state(initial).grids
        if not isinstance(initial, Upload):
            raise InputError(
                "workers do not open files: submit the job through the client, which uploads them"
            )
        grids = []
        for grid in initial.grids:
            # A block of spacing 1, from a torus with an odd period, holds sites of both parities.
            for shift in np.ndindex(*(3 - s for s in grid.spacing)):
                grids.append(Grid.within(np.add(grid.origin, shift).tolist(), self.spacing, grid.bounds))
        return [grid for grid in grids if grid.size]

    def bounds(self, family: Family, t: int) -> Limits:
        """The box that holds the whole family at time `t`."""
        return self._grown(family.bounds, t)

    def _grown(self, extent: Limits, t: int) -> Limits:
        """The box that amplitude from `extent` can fill by time `t`."""
        if self.spec.period:
            return extent
        walls = self.spec.absorber.bounds(3) if self.spec.absorber else (None,) * 3
        bounds = []
        for (lo, hi), (down, up), wall in zip(extent, self.growth, walls, strict=False):
            first, last = lo - down * t, hi + up * t
            if wall:
                # One hop beyond the box is computed, so that what leaves it is counted.
                first, last = max(first, min(lo, wall[0]) - down), min(last, max(hi, wall[1]) + up)
            bounds.append((first, last))
        return tuple(bounds)

    def source(self) -> tuple[Reach, ...] | None:
        """Where a point or a packet lies on a torus at t = 0."""
        spec = self.spec
        if spec.period and isinstance(spec.initial, Wave):
            return spec.packet(spec.initial).reach(spec.period)
        return tuple(Reach(x, x, x) for x in spec.start) if spec.period and spec.start else None

    def spread(self, source: tuple[Reach, ...] | None, t: int) -> tuple[Reach, ...] | None:
        """How far `source` can have spread by time `t`."""
        return source and tuple(
            Reach(center, first - down * t, last + up * t)
            for (center, first, last), (down, up) in zip(source, self.growth, strict=True)
        )

    def parities(self, family: Family, t: int) -> list[Parity]:
        return [self.parity(np.add(parity, np.multiply(self._drift, t % 2))) for parity in family.parities]

    def grids(self, family: Family, t: int) -> list[Grid]:
        """One grid per member of the family. Some may be empty at first."""
        members = zip(self.parities(family, t), family.extents, strict=True)
        return [Grid.within(parity, self.spacing, self._grown(extent, t)) for parity, extent in members]

    def stored_grids(self, t: int, window: Bounds | None) -> list[Grid]:
        """Those of the blocks of a snapshot."""
        grids = (grid.crop(window) for family in self.families for grid in self.grids(family, t))
        return [grid for grid in grids if grid.size]

    def visited(self, family: Family, t: int, travel: Travel) -> list[Grid]:
        """The sites that the state at `t` is carried to by `travel`, which is a part of a step."""
        reached = set()
        for parity, extent in zip(self.parities(family, t), family.extents, strict=True):
            bounds = self._grown(extent, t)
            if not self.spec.period:
                axes = zip(bounds, travel.limits, strict=True)
                bounds = tuple((lo + down, hi + up) for (lo, hi), (down, up) in axes)
            reached |= {(self.parity(np.add(parity, moved)), bounds) for moved in travel.parities}
        grids = (Grid.within(parity, self.spacing, bounds) for parity, bounds in sorted(reached))
        return [grid for grid in grids if grid.size]

    def state_bytes(self, t: int, *, stored: bool = False) -> int:
        """The size of the state at `t`, or of the window of it that is stored."""
        window = self.spec.window if stored else None
        sites = sum(grid.crop(window).size for family in self.families for grid in self.grids(family, t))
        return sites * self.spec.walk.size * self.spec.dtype.itemsize

    def work_done(self, t: int, stepping: bool) -> float:
        """The share of the job's. Steps are weighed by their sites, which on the infinite lattice grow."""
        spec, done, power = self.spec, t / max(1, self.spec.t), 1 + self.spec.walk.axes
        if not stepping or spec.period or spec.absorber:
            return done
        first = (self.state_bytes(0) / self.state_bytes(spec.t)) ** (1 / spec.walk.axes)
        if not 0 < first < 0.99:
            return done
        return ((first + (1 - first) * done) ** power - first**power) / (1 - first**power)

    def stored_bytes(self) -> float:
        """The size of all the snapshots."""
        samples = sampled(self.spec.snapshot_times, 32)
        return sum(weight * self.state_bytes(t, stored=True) for t, weight in samples)


def sampled(times: Sequence[int], groups: int) -> list[tuple[int, float]]:
    """Some of the times, each with the number that it stands for.

    They are the middle two of each of `groups` equal runs, since sizes differ between odd and even times.
    """
    if len(times) <= 2 * groups:
        return [(t, 1) for t in times]
    middles = [len(times) * (2 * group + 1) // (2 * groups) for group in range(groups)]
    return [(times[i], len(times) / (2 * groups)) for middle in middles for i in (middle - 1, middle)]


def _ways_to_shrink(spec: Evolution) -> list[str]:
    """Only what the job does not have already, and could use."""
    jumps = not spec.obstacle("spectral")
    ways = {
        "fewer snapshots or observations": spec.ensemble,
        "a smaller lattice.period" if spec.period else "a torus (lattice.period)": True,
        "a smaller [region]" if spec.window else "a [region]": jumps and not spec.period,
        "an [absorber]": not (jumps or spec.period or spec.absorber),
        'precision = "single"': spec.precision == "double",
        "`weylwalk amplitude` for single sites": spec.weyl_sign and not spec.period,
    }
    return [way for way, helps in ways.items() if helps]


def too_large(
    spec: Spec, needed: float, available: float, what: str = "memory", *, ranks: int | None = None
) -> InputError:
    """`ranks` would be enough, if each had what is `available`."""
    ways = _ways_to_shrink(spec) if isinstance(spec, Evolution) else [*spec.ways_to_shrink]
    ways += [f"ranks = {ranks}, with that much for each"] if ranks else []
    each = f" on each of {spec.slabs} ranks" if isinstance(spec, Evolution) and spec.slabs > 1 else ""
    return InputError(
        f"t = {spec.t} needs about {size_text(needed)} of {what}{each}, and {size_text(available)} is "
        f"available; try {', or '.join(ways)}"
    )


def require_disk(needed: float, free: float | None, spec: Spec, what: str = "the job") -> None:
    if free is not None and needed > free:
        remedy = (
            "fewer snapshots, or a [region]"
            if isinstance(spec, Evolution)
            else ", or ".join(spec.ways_to_shrink)
        )
        if isinstance(spec, Evolution) and spec.ensemble and spec.ensemble.keep == "members":
            remedy = f'ensemble.keep = "mean", a larger observe_every, {remedy}'
        raise InputError(
            f"{what} needs {size_text(needed)} of disk, and {size_text(free)} is free; try {remedy}"
        )
