"""The records that Python, the sweeps and the row function pass each other. Every field is a 64-bit integer.

Addresses and pitches are in bytes. A cell's index along a kernel's x, y and z is i, j and k.
"""

import numpy as np


def _record(*names: str) -> np.dtype:
    return np.dtype([(name, np.int64) for name in names])


CALL = _record(
    "function",
    # The ring, and the job's data in the state's precision and in double.
    *("nx", "ny", "nz", "numbers", "wide_numbers", "tables", "wide_tables"),
    # `count` cells of each wire, `pitch` apart, and the `lead` cells before them. Lead cells give no results.
    *("source", "pitch", "count", "prefix", "prefix_pitch", "lead"),
    # The cell of the first of them, lead included.
    *("i", "j", "k"),
    # Where results go, or 0 to drop them; and what to fetch meanwhile.
    *("target", "ahead"),
    # The first `steps` of a sweep of `depth`, and their rows of the course and of the tallies.
    *("steps", "depth", "itinerary", "per_step", "tallies"),
    # The row as vectors, and the delay lines. Each step has room for `vectors` of each line.
    *("work", "x_lines", "y_lines", "vectors"),
)
"""The one argument of a row function."""

SHOP = _record(
    # The state, as (x, y, wire, z).
    *("state", "wires", "cell_bytes", "lanes", "reach_x", "reach_y", "reach_z"),
    # The rows and the cells of a tile, and the bytes of delay lines that a row of it needs for each step.
    *("rows", "cells", "x_bytes", "y_bytes"),
    # A thread's own memory.
    *("x_lines", "y_lines", "halo", "edges"),
    # The first row of the course and of the tallies, and their pitches.
    *("itinerary", "itinerary_pitch", "per_step", "per_step_pitch", "tallies", "tallies_pitch"),
)
"""What is the same for all of one thread's sweeps."""

PART = _record("step", "depth", "i0", "i1", "rows", "k0", "k1", "round_x", "round_y", "round_z")
"""A thread's share of a sweep.

It goes `round` an axis if amplitude may cross from its last cell to its first.
"""

LOOK = _record(
    "step",
    # The array (component, x, y, z), which is a ring, and the cell of it at which the patch starts.
    *("source", "pitch", "x_pitch", "y_pitch", "cell_bytes", "nx", "ny", "nz", "i", "j", "k"),
    # The patch's planes i0..i1, and its size along the other axes.
    *("i0", "i1", "rows", "cells"),
    # Its rows of the course, and where results are added.
    *("itinerary", "per_step", "tallies", "xz", "xy", "yz"),
)
"""One observation of one sublattice."""
