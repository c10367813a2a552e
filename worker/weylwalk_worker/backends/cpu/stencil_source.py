"""The step kernel of any walk, written out from the pattern of its matrices.

Only indices reach the source. Matrices and on-site terms are arguments, so they change without a recompile.
"""

import hashlib
import importlib.util
import os
import sys
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from llvmlite.binding import get_host_cpu_features

from weylwalk.paths import cache_directory

Terms = tuple[tuple[int, int, int], ...]
"""(hop, row, column) of each matrix entry that can be non-zero."""

# Arrays come as addresses, and strides in bytes. The address of a table that a job does not use is 0.
# Each line of `schedule` is a step, and the rows j0..j1 to which it is applied now.
_TEMPLATE = """\
from weylwalk_worker.backends.cpu.simd import *
from weylwalk_worker.backends.cpu.stencil_parts import copy_ghosts, phase_of, wrapped

@kernel
def steps(frame, tables, sources, boxes, schedule, lost, t, g, like):
    even, odd, ss, sc, sx, sy, cell, nx, ny, nz, ghost, ahead = frame
    entries, factors, survival, table_pitch, field, field_pitch = tables
    mode, slots, lanes = exchange_mode(FLUSH_TO_ZERO), boxes.shape[1], BYTES // cell
    signs, zero, one = pair(-1, 1, like), splat(0, like), splat(1, like)
    for n in range(schedule.shape[0]):
        step, j0, j1 = schedule[n, 0], schedule[n, 1], schedule[n, 2]
        p = (t + step + 1) % 2
        old, new = (even, odd) if p else (odd, even)
        i0, i1 = nx, 0
        for s in range(slots):
            i0, i1 = min(i0, boxes[step, s, 0, 0]), max(i1, boxes[step, s, 0, 1])
        for place in range(i0 * slots, i1 * slots):
            i, s = place // slots, place % slots
            if i < boxes[step, s, 0, 0] or i >= boxes[step, s, 0, 1]:
                continue
            start, stop = boxes[step, s, 2, 0], boxes[step, s, 2, 1]
            line = (p * slots + s) * 3 * table_pitch
            at_x, at_y, at_z = line + i * cell, line + table_pitch, line + 2 * table_pitch
            for j in range(max(j0, boxes[step, s, 1, 0]), min(j1, boxes[step, s, 1, 1])):
                here = s * ss + i * sx + j * sy
                out, later = new + here, old + here + ahead
                own = field + (((p * slots + s) * nx + i) * ny + j) * field_pitch
                fxy = kept = loss = zero
                if factors:
                    fxy = load_complex(factors + at_x, like)
                    fxy = times(fxy, load_complex(factors + at_y + j * cell, like), signs)
                if survival:
                    kept = load_real(survival + at_x, 0, like) * load_real(survival + at_y, 2 * j, like)
{sources}
                for k in range(start, stop, {width} * lanes):
{hops}
                    if factors or field or g:
{terms}
                    if k + {width} * lanes <= stop:
{store}
                    else:
                        # Lanes past the end may be another thread's: they must not be written at all.
{store_tail}
                if survival:
                    lost[n] += float(total(loss, 0)) + total(loss, 1)
                if ghost:
                    copy_ghosts(out, sc, cell, {components}, start, stop, nz, ghost, like)
    exchange_mode(mode)
"""


# `#` stands for one of the vectors that a turn of the loop makes, and `@` for a component.
_TERMS = """\
w# = pair(1, 0, like)
if factors:
    w# = times(load(factors + at_z + at#, like), fxy, signs)
if field:
    w# = times(w#, load(own + at#, like), signs)
if survival or g:
    square# = {square}
    if g:
        w# = times(w#, phase_of((square# + swap(square#)) * splat(-g, like), like), signs)
    if survival:
        share# = square# * (one - kept * reals(load(survival + at_z + at#, like)))
        loss = loss + first(share#, 2 * (stop - k - # * lanes), zero)
w_re#, w_im# = reals(w#), imaginaries(w#) * signs
v@_# = fma(swap(v@_#), w_im#, v@_# * w_re#)
"""


def _width(components: int) -> int:
    """Two vectors share each load of a matrix entry, if their sums still fit the registers."""
    return 2 if components <= (6 if get_host_cpu_features().get("avx512f") else 1) else 1


def source(terms: Terms, components: int) -> str:
    width = _width(components)

    def block(depth: int, lines: Iterable[str]) -> str:
        for mark, count in (("#", width), ("@", components)):
            lines = [x.replace(mark, str(n)) for x in lines for n in range(count if mark in x else 1)]
        return "\n".join("    " * depth + line for line in lines)

    sources = []
    for h in sorted({term[0] for term in terms}):
        slot, dx, dy, dz = (f"sources[p, s, {h:d}, {n}]" for n in range(4))
        place = f"wrapped(i + {dx}, nx) * sx + wrapped(j + {dy}, ny) * sy + {dz} * cell"
        sources.append(f"in{h:d} = old + {slot} * ss + {place}")
    hops = ["at# = k * cell + # * BYTES", "re@_# = im@_# = zero"]
    hops += ["prefetch(later + @ * sc + at#)", "prefetch(out + sy + @ * sc + at#)"]
    for h, column in sorted({(h, column) for h, _, column in terms}):
        hops.append(f"u# = load(in{h:d} + {column:d} * sc + at#, like)")
        feeds = [(n, row) for n, (hop, row, other) in enumerate(terms) if (hop, other) == (h, column)]
        for n, row in feeds:
            for index, part in enumerate(("re", "im")):
                hops.append(f"entry = load_real(entries, {2 * n + index}, like)")
                hops.append(f"{part}{row:d}_# = fma(u#, entry, {part}{row:d}_#)")
    square = " + ".join(f"v{c}_# * v{c}_#" for c in range(components))
    return _TEMPLATE.format(
        components=int(components),
        width=width,
        sources=block(4, sources),
        hops=block(5, [*hops, "v@_# = fma(swap(im@_#), signs, re@_#)"]),
        terms=block(6, _TERMS.format(square=square).splitlines()),
        store=block(6, ["store(out + @ * sc + at#, v@_#)"]),
        store_tail=block(6, ["store_first(out + @ * sc + at#, v@_#, 2 * (stop - k - # * lanes))"]),
    )


def _private_directory() -> Path:
    with suppress(OSError, RuntimeError):
        directory = cache_directory() / "kernels"
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(directory, os.W_OK):
            return directory
    return Path(tempfile.mkdtemp(prefix="weylwalk-kernels-"))


@cache
def compiled(terms: Terms, components: int) -> Any:
    """Numba caches only functions that have a file, so the source goes into the user's cache."""
    text = source(terms, components)
    helpers = b"".join(
        Path(__file__).with_name(name).read_bytes() for name in ("simd.py", "stencil_parts.py")
    )
    name = "weylwalk_stencil_" + hashlib.sha256(text.encode() + helpers).hexdigest()[:20]
    path = _private_directory() / f"{name}.py"
    if not path.is_file() or path.read_text() != text:
        temporary = path.with_suffix(f".{os.getpid()}")
        temporary.write_text(text)
        temporary.replace(path)
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None:
        raise ImportError(f"cannot load {path}")
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.steps
