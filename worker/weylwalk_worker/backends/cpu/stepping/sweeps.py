"""The loops that carry rows to a row function.

They are the same for every walk; `records` has their arguments.

A sweep takes several steps in one pass through memory. Rows go in order through a chain of filters, one for
each step, and are written back in place. Where a thread's share starts, and round a torus, the filters first
run over copies of the cells before it, and that output is dropped. Each cell gets the same arithmetic however
a sweep is cut up, so the bits of the result depend on nothing but t.
"""

import numpy as np

from weylwalk_worker.backends.cpu import simd
from weylwalk_worker.backends.cpu.simd import Record, call_row, clear, copy, doubles_at, helper, kernel

PROBE_CELLS = 256
"""A probe takes a row in pieces of this many cells."""


@helper
def _row_at(shop: Record, call: Record, i: int, j: int) -> int:
    return shop.state + (i * call.ny + j) * shop.wires * call.nz * shop.cell_bytes


@helper
def _wrapped(index: int, length: int) -> int:
    return index if 0 <= index < length else index % length


@helper
def _borders(shop: Record, call: Record, part: Record) -> tuple[int, int, bool]:
    """The planes of the halo, the lead cells of a row, and whether the first of those have to be saved."""
    halo = part.depth * shop.reach_x if part.round_x else min(part.depth * shop.reach_x, part.i0)
    lead = -(-part.depth * shop.reach_z // shop.lanes) * shop.lanes
    whole_rows = part.k0 == 0 and lead <= part.k1 == call.nz <= shop.cells
    return halo, lead, lead > 0 and (part.k0 > 0 or part.round_z != 0) and not whole_rows


@kernel
def save_borders(shop: Record, call: Record, part: Record) -> None:
    """Copy the cells before the part that some thread will overwrite before they are needed."""
    halo, lead, saves_edges = _borders(shop, call, part)
    cell, size = shop.cell_bytes, (part.k1 - part.k0) * shop.cell_bytes
    for plane in range(halo + (part.i1 - part.i0) * saves_edges):
        for j in range(part.rows):
            row = _row_at(shop, call, _wrapped(part.i0 - halo + plane, call.nx), j)
            for wire in range(shop.wires):
                source, line = row + wire * call.nz * cell, (plane * part.rows + j) * shop.wires + wire
                if plane < halo:
                    copy(shop.halo + line * size, source + part.k0 * cell, size)
                done = 0
                while saves_edges and done < lead:
                    k = _wrapped(part.k0 - lead + done, call.nz)
                    run = min(lead - done, call.nz - k)
                    copy(shop.edges + (line * lead + done) * cell, source + k * cell, run * cell)
                    done += run


@helper
def _steps_needed(depth: int, before: int, reach: int) -> int:
    """Of a row that lies so many cells `before` the part."""
    return depth if before <= 0 else depth + 1 - -(-before // reach)


@helper
def _tile(shop: Record, call: Record, part: Record, address: int, k: int, j0: int, j_first: int) -> None:
    """The rows from j0 and the cells from k, through all the planes."""
    halo, lead, saves_edges = _borders(shop, call, part)
    cell, depth, j1 = shop.cell_bytes, part.depth, min(j0 + shop.rows, part.rows)
    one_tile = j1 - j_first <= shop.rows and j1 == part.rows
    if not part.round_x:
        clear(shop.x_lines, (j1 - j0) * depth * shop.x_bytes)
    for plane in range(halo + part.i1 - part.i0):
        i = part.i0 - halo + plane
        call.i, call.y_lines = (
            _wrapped(i, call.nx),
            shop.y_lines + (not one_tile) * plane * depth * shop.y_bytes,
        )
        call.pitch = (part.k1 - part.k0 if plane < halo else call.nz) * cell
        first_row = shop.halo + plane * part.rows * shop.wires * call.pitch - part.k0 * cell
        first_row = first_row if plane < halo else _row_at(shop, call, i, 0)
        if j0 == 0 and not part.round_y:
            clear(call.y_lines, depth * shop.y_bytes)
        steps = _steps_needed(depth, halo - plane, shop.reach_x)
        for j in range(j0, j1):
            call.j = _wrapped(j, call.ny)
            call.source = first_row + call.j * shop.wires * call.pitch + k * cell
            call.prefix, call.prefix_pitch = (
                call.source + ((call.nz if k == 0 else 0) - lead) * cell,
                call.pitch,
            )
            if saves_edges and k == part.k0:
                call.prefix = shop.edges + (plane * part.rows + call.j) * shop.wires * lead * cell
                call.prefix_pitch = lead * cell
            rows_on = 1 if j + 1 < j1 else (part.rows if plane < halo else call.ny) + max(j0, 0) - call.j
            call.ahead = call.source + rows_on * shop.wires * call.pitch
            call.target = call.source if plane >= halo and j >= 0 else 0
            call.steps = min(steps, _steps_needed(depth, -j, shop.reach_y))
            call.x_lines = shop.x_lines + (j - j0) * depth * shop.x_bytes
            call_row(call.function, address)


@kernel
def sweep(shop: Record, calls: np.ndarray, part: Record) -> None:
    """Tiles go downwards along z, so that the cells before each are still as they were."""
    mode, call = simd.exchange_mode(simd.FLUSH_TO_ZERO), calls[0]
    _, lead, _ = _borders(shop, call, part)
    call.depth, call.tallies = part.depth, shop.tallies + part.step * shop.tallies_pitch
    call.itinerary = shop.itinerary + part.step * shop.itinerary_pitch
    call.per_step = shop.per_step + part.step * shop.per_step_pitch
    j_first = -part.depth * shop.reach_y * part.round_y
    for k in range(part.k1 - 1 - (part.k1 - 1 - part.k0) % shop.cells, part.k0 - 1, -shop.cells):
        call.count, call.lead = min(shop.cells, part.k1 - k), lead if k or part.round_z else 0
        call.k = _wrapped(k - call.lead, call.nz)
        for j0 in range(j_first, part.rows, shop.rows):
            _tile(shop, call, part, simd.address(calls), k, j0, j_first)
    simd.exchange_mode(mode)


@helper
def _add_row(look: Record, density: int, i: int, j: int, k: int, count: int) -> None:
    values, xz = doubles_at(density, count), doubles_at(look.xz + 8 * (i * look.cells + k), count)
    if look.yz:
        yz, total = doubles_at(look.yz + 8 * (j * look.cells + k), count), 0.0
        for n in range(count):
            xz[n] += values[n]
            yz[n] += values[n]
            total += values[n]
        doubles_at(look.xy + 8 * (i * look.rows + j), 1)[0] += total
    else:
        for n in range(count):
            xz[n] += values[n]


@kernel
def observe(calls: np.ndarray, look: Record) -> None:
    mode, call = simd.exchange_mode(simd.FLUSH_TO_ZERO), calls[0]
    call.itinerary, call.per_step, call.tallies, call.pitch = (
        look.itinerary,
        look.per_step,
        look.tallies,
        look.pitch,
    )
    for i in range(look.i0, look.i1):
        plane = look.source + _wrapped(look.i + i, look.nx) * look.x_pitch
        for j in range(look.rows):
            row, k = plane + _wrapped(look.j + j, look.ny) * look.y_pitch, 0
            while k < look.cells:
                start = _wrapped(look.k + k, look.nz)
                count = min(PROBE_CELLS, look.cells - k, look.nz - start)
                call.i, call.j, call.k, call.count = i, j, k, count
                call.source = row + start * look.cell_bytes
                call.ahead = call.source + (look.y_pitch if look.rows > 1 else count * look.cell_bytes)
                call_row(call.function, simd.address(calls))
                _add_row(look, call.target, i, j, k, count)
                k += count
    simd.exchange_mode(mode)


@kernel
def alone(
    shop: Record, calls: np.ndarray, parts: np.ndarray, probe_calls: np.ndarray, looks: np.ndarray
) -> None:
    """Whole sweeps and the looks among them, for a state so small that a return to Python would cost more."""
    seen = 0
    for part in parts:
        save_borders(shop, calls[0], part)
        sweep(shop, calls, part)
        while seen < len(looks) and looks[seen].step == part.step + part.depth:
            observe(probe_calls, looks[seen])
            seen += 1
