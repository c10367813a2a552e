"""How an ensemble is cut into parts, and those into blocks.

The cuts decide the order of the sums, so they depend on the job alone: never on a device or its threads.
"""

import math
from functools import cached_property

from weylwalk.model.initial import Formula
from weylwalk.model.job import Evolution
from weylwalk.model.lattice import slab_shape
from weylwalk.model.layout import sampled
from weylwalk.model.outputs import Outputs
from weylwalk_worker.backends.cuda.stepping.tiling import without_delays
from weylwalk_worker.engine.ring import Frame
from weylwalk_worker.methods.costs import OBSERVATION, Costs
from weylwalk_worker.methods.ensembles.starts import start_varies
from weylwalk_worker.methods.ensembles.tours import MAX_KEPT, MAX_LOOKS, MAX_STEPS, wrapping_time
from weylwalk_worker.methods.step_costs import flock_seconds, frames_of, table_bytes

FLOCK_BYTES = 2**21
"""A larger member is better stepped by itself, in tiles that fit the cache."""
LANES = 8
"""Blocks are multiples of this, so that few lanes of a vector go spare."""
BLOCK_BYTES = 2**26
BLOCK_SECONDS = 0.1
PART_BYTES = 2**22
PART_SECONDS = 0.2
MAX_PARTS = 4096
EVEN_PARTS = 8
"""More than these are made a multiple of four, so that two or four workers end together."""
SUMS_BYTES = 2**28
ENOUGH_PARTS = 64
"""Parts that share a point each store sums of their own. They may fill those bytes, or be this many."""

# Seconds for each member on one core, fitted to what benchmarks/planner.py prints.
MEMBER = 3e-6
SINGLY = 8e-3
PACKET = 1e-3
ROW = 0.5e-6
COLUMN = 6e-9
TABLE_BYTE = 3e-9
PROBED_SITE = 1.5e-9
WRAPPED_SITE = 60e-9


class Division:
    """`seconds` and `memory` are those of one member, on one core."""

    def __init__(self, spec: Evolution) -> None:
        self.outputs = outputs = Outputs(spec)
        outputs.require_within_limits()
        self._spec, self._layout, self._ensemble = spec, outputs.layout, outputs.ensemble
        self._state, self._tables = (
            self._layout.state_bytes(spec.t),
            table_bytes(frames_of(self._layout), spec.dtype),
        )
        # On a torus, a formula decides where the circle is cut, and a flock has one source for all.
        own_sources = spec.period and isinstance(spec.initial, Formula) and start_varies(spec)
        self._small = self._state + self._tables <= FLOCK_BYTES and not own_sources

    def flocks(self, device: str) -> bool:
        """Whether members are stepped many at a time."""
        frames = (Frame(self._layout, family) for family in self._layout.families)
        return self._small and (device == "cpu" or all(without_delays(f.step.program.kernel) for f in frames))

    @cached_property
    def seconds(self) -> float:
        spec, layout, outputs = self._spec, self._layout, self.outputs
        if not self._small:
            costs = Costs(spec, 1, "cpu")
            return SINGLY + costs.step()[0] + costs.observing() + OBSERVATION * len(outputs.times)
        wraps = wrapping_time(outputs, layout.source())
        probing = sum(
            n * layout.state_bytes(t) * (PROBED_SITE + WRAPPED_SITE * (t >= wraps))
            for t, n in sampled(outputs.times.tolist(), 6)
        ) / (spec.walk.size * spec.dtype.itemsize)
        stepping = sum(flock_seconds(layout, family) for family in layout.families)
        packets = PACKET * (spec.initial.kind in ("gaussian", "plane_wave") and start_varies(spec))
        recording = ROW * len(outputs.times) * spec.walk.size / 2 + COLUMN * outputs.columns
        return MEMBER + packets + TABLE_BYTE * self._tables + stepping + probing + recording

    @cached_property
    def memory(self) -> float:
        spec, outputs, looks = self._spec, self.outputs, min(len(self.outputs.times), MAX_LOOKS)
        frames = [Frame(self._layout, family) for family in self._layout.families]
        per_step = 16 * min(spec.t, MAX_STEPS) * max(frame.step.program.kernel.per_step for frame in frames)
        wrapped = 100 * min(MAX_KEPT, looks * self._state // spec.dtype.itemsize) if spec.period else 0
        summaries = looks * (100 * spec.walk.size**2 + 200 * spec.walk.axes)
        return 3 * (self._state + self._tables) + per_step + wrapped + summaries + 24 * outputs.columns

    @cached_property
    def block(self) -> int:
        """The most members that are averaged at once, and that a thread steps together."""
        if not self._small:
            return 1
        most = min(BLOCK_BYTES / self.memory, BLOCK_SECONDS / self.seconds)
        return max(LANES * int(most // LANES), min(LANES, int(8 * BLOCK_BYTES // self.memory)), 1)

    @cached_property
    def tile(self) -> tuple[int, ...]:
        """The shape of a part."""
        ensemble, outputs = self._ensemble, self.outputs
        each = outputs.member_bytes + outputs.point_bytes / ensemble.realisations
        members = max(PART_SECONDS / self.seconds, self.block)
        sharing = -(-max(SUMS_BYTES // outputs.point_bytes, ENOUGH_PARTS) // ensemble.points)
        members = max(
            min(members, PART_BYTES / each), ensemble.size / MAX_PARTS, ensemble.realisations / sharing
        )
        *points, realisations = slab_shape(ensemble.shape, math.ceil(members))
        if 8 * LANES < realisations < ensemble.realisations:
            count = -(-ensemble.realisations // realisations)
            if count > EVEN_PARTS and ensemble.points == 1:
                realisations = -(-ensemble.realisations // (-(-count // 4) * 4))
            realisations = min(ensemble.realisations, -(-realisations // (4 * LANES)) * 4 * LANES)
        return (*points, realisations)

    @property
    def part_bytes(self) -> int:
        points = math.prod(self.tile[:-1])
        return points * (self.tile[-1] * self.outputs.member_bytes + self.outputs.point_bytes)

    @property
    def parts(self) -> int:
        return math.prod(-(-n // edge) for n, edge in zip(self._ensemble.shape, self.tile, strict=True))

    @property
    def disk(self) -> float:
        """The parts, and the averages that are made from them. The members' series are shared with them.

        A part that takes long has up to three checkpoints at a time.
        """
        stored = self.parts * self.part_bytes + self._ensemble.points * self.outputs.point_bytes
        if self.seconds * math.prod(self.tile) <= self._spec.checkpoint_seconds:
            return stored
        return stored + 3 * (self.part_bytes + self.block * (self._state + 8 * self.outputs.columns))
