"""The checkpoint of one part of an ensemble, whose members take too long to be computed at one go.

It is a folder with the group `part.zarr`, which is written last, and a group in the format of snapshots for
the states of each block of members that is under way.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from weylwalk.model.state import State
from weylwalk.store.base import Store
from weylwalk.store.group import Array, Group, write_group
from weylwalk.store.snapshot import read_state, write_state

PART_CHECKPOINTS = "part_checkpoints"
"""The folder, in a job's own, that has a folder of checkpoints for each part."""
_PART = "part.zarr"


@dataclass(frozen=True)
class BlockProgress:
    """How far a block of `count` members has come.

    `rows` (member, column) holds what they have recorded. If the members step together, it has a row for
    each, and `state` has the components of all, one member after another. If they step one at a time, it has
    those of the members that have begun, and `state` is that of the last one.

    `absorbed` (member, absorber) is the probability that the members of `state` have lost.
    """

    count: int
    together: bool
    rows: np.ndarray
    absorbed: np.ndarray
    state: State


@dataclass(frozen=True)
class PartProgress:
    """How far a part has come.

    Its first `finished` members are in `sums`, as named arrays. `blocks` has the blocks that are under way,
    by the number of their first member within the part.
    """

    index: int
    tile: tuple[int, ...]
    finished: int
    sums: dict[str, np.ndarray]
    blocks: dict[int, BlockProgress] = field(default_factory=dict)

    def steps_taken(self, t: int) -> int:
        """The steps of all its members together, of which each has `t` to take."""
        total = self.finished * t
        for block in self.blocks.values():
            if block.together:
                total += block.count * block.state.t
            else:
                total += (len(block.rows) - 1) * t + block.state.t
        return total


def _array(values: np.ndarray) -> Array:
    return Array.of(values.ravel(), "entry")


def write_progress(store: Store, prefix: str, progress: PartProgress, pulse: Callable[[], None]) -> None:
    """Store a checkpoint in the folder `prefix`. `pulse` is called before each chunk of a state."""
    values = dict(progress.sums)
    blocks = []
    for first, block in progress.blocks.items():
        checksum = write_state(store, f"{prefix}/block-{first}.zarr", block.state, pulse)["checksum"]
        blocks.append(
            {"first": first, "count": block.count, "together": block.together, "checksum": checksum}
        )
        values[f"rows_{first}"] = block.rows
        values[f"absorbed_{first}"] = block.absorbed
    attributes = {
        "format": "weylwalk-ensemble-checkpoint",
        "index": progress.index,
        "tile": progress.tile,
        "finished": progress.finished,
        "sums": list(progress.sums),
        "blocks": blocks,
        "shapes": {name: array.shape for name, array in values.items()},
    }
    arrays = {name: _array(array) for name, array in values.items()}
    write_group(store, f"{prefix}/{_PART}", arrays, attributes, bare=True)


def read_progress(store: Store, prefix: str) -> PartProgress:
    """Open the checkpoint in the folder `prefix`, or raise `DamagedError`."""
    group = Group(store, f"{prefix}/{_PART}")
    attributes = group.attributes

    def read(name: str) -> np.ndarray:
        return group.read(name).reshape(attributes["shapes"][name])

    blocks = {}
    for block in attributes["blocks"]:
        first = block["first"]
        stored = Group(store, f"{prefix}/block-{first}.zarr", block["checksum"])
        if block["together"]:
            state = read_state(stored).load()
        else:
            stored.verify()  # A member that steps by itself may be too large to hold twice.
            state = read_state(stored)
        rows = read(f"rows_{first}")
        blocks[first] = BlockProgress(
            block["count"], block["together"], rows, read(f"absorbed_{first}"), state
        )
    sums = {name: read(name) for name in attributes["sums"]}
    return PartProgress(attributes["index"], tuple(attributes["tile"]), attributes["finished"], sums, blocks)
