"""The step kernel of any walk, written out from the pattern of its matrices.

Only indices and flags reach the source. The matrices are arguments, so they can change without a recompile.
"""

import hashlib
import importlib.util
import os
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from weylwalk.paths import cache_directory

Terms = tuple[tuple[int, int, int], ...]
"""(hop, row, column) of each matrix entry that can be non-zero."""

_TEMPLATE = """\
import numpy as np
from weylwalk_worker.backends.cpu.simd import *
from weylwalk_worker.backends.cpu.stencil_parts import copy_ghosts, phase_of

@kernel
def steps(even, odd, coefficients, sources, factors, survival, field, g, t, boxes, shape, ghost, periodic, lost, like):
    mode = exchange_mode(FLUSH_TO_ZERO)
    cell, gap = even.itemsize, even.strides[1]
    lanes, table = BYTES // cell, np.int64(coefficients.ctypes.data)
    signs, zero, one = pair(-1, 1, like), splat(0, like), splat(1, like)
    for step in range(len(boxes)):
        p = (t + step + 1) % 2
        old, new = (even, odd) if p else (odd, even)
        box = boxes[step]
        tile = max(4, 60000 // (even.shape[0] * even.shape[1] * even.strides[3] // 4))
        for j0 in range(box[:, 1, 0].min(), box[:, 1, 1].max(), tile):
          for i in range(box[:, 0, 0].min(), box[:, 0, 1].max()):
            for s in range(len(box)):
              if not box[s, 0, 0] <= i < box[s, 0, 1]:
                continue
              for j in range(max(j0, box[s, 1, 0]), min(j0 + tile, box[s, 1, 1])):
                out = np.int64(new.ctypes.data) + s * new.strides[0] + i * new.strides[2] + j * new.strides[3] + ghost * cell
{row}
                start, stop = box[s, 2, 0], box[s, 2, 1]
                for k in range(start, stop, lanes):
                    at = k * cell
{cell}
                    if k + lanes > stop:
                        # Lanes past the end may belong to another thread: they must not be written at all.
                        for c in range({components}):
                            for q in range(stop - k):
                                new[s, c, i, j, ghost + k + q] = tail[c, q]
{after}
                if periodic:
                    copy_ghosts(new, s, i, j, start, stop, shape[2], ghost)
    exchange_mode(mode)
"""


def source(terms: Terms, components: int, factors: bool, survival: bool, field: bool, nonlinear: bool) -> str:
    row, cell, after = [], [], []
    for h in sorted({term[0] for term in terms}):
        row += [
            f"a, b = i + sources[p, s, {h:d}, 1], j + sources[p, s, {h:d}, 2]",
            "a, b = a if 0 <= a < shape[0] else a % shape[0], b if 0 <= b < shape[1] else b % shape[1]",
            f"in{h:d} = np.int64(old.ctypes.data) + sources[p, s, {h:d}, 0] * old.strides[0] + a * old.strides[2]"
            f" + b * old.strides[3] + (ghost + sources[p, s, {h:d}, 3]) * cell",
        ]
    cell += [f"re{c} = im{c} = zero" for c in range(components)]
    for h, column in sorted({(h, column) for h, _, column in terms}):
        cell.append(f"v = load(in{h:d} + {column:d} * gap + at, like)")
        for n, (hop, c, other) in enumerate(terms):
            if (hop, other) == (h, column):
                cell.append(f"re{c:d} = fma(v, load_real(table + {n} * cell, like), re{c:d})")
                cell.append(f"im{c:d} = fma(v, load_real(table + {n} * cell + cell // 2, like), im{c:d})")
    cell += [f"v{c} = fma(swap(im{c}), signs, re{c})" for c in range(components)]
    if survival or nonlinear:
        cell.append("square = " + " + ".join(f"v{c} * v{c}" for c in range(components)))
    phases = []
    if factors:
        row += ["f = factors[p, s, 0, i] * factors[p, s, 1, j]", "fxy = pair(f.real, f.imag, like)"]
        row.append(
            "fz = np.int64(factors.ctypes.data) + p * factors.strides[0] + s * factors.strides[1] + 2 * factors.strides[2]"
        )
        phases.append("times(load(fz + at, like), fxy, signs)")
    if field:
        row.append(
            "fs = np.int64(field.ctypes.data) + p * field.strides[0] + s * field.strides[1] + i * field.strides[2] + j * field.strides[3]"
        )
        phases.append("load(fs + at, like)")
    if nonlinear:
        phases.append("phase_of((square + swap(square)) * splat(-g, like), like)")
    if survival:
        row += ["kept = splat(survival[p, s, 0, i].real * survival[p, s, 1, j].real, like)", "loss = zero"]
        row.append(
            "kz = np.int64(survival.ctypes.data) + p * survival.strides[0] + s * survival.strides[1] + 2 * survival.strides[2]"
        )
        cell.append(
            "loss = loss + first(square * (one - kept * reals(load(kz + at, like))), 2 * (stop - k), zero)"
        )
        after.append("lost[step] += np.float64(total(loss, 0)) + total(loss, 1)")
    if phases:
        cell += [f"w = {phases[0]}", *(f"w = times(w, {other}, signs)" for other in phases[1:])]
        cell += [f"v{c} = times(v{c}, w, signs)" for c in range(components)]
    cell.append("to, stride = (out + at, gap) if k + lanes <= stop else (np.int64(tail.ctypes.data), BYTES)")
    cell += [f"store(to + {c} * stride, v{c})" for c in range(components)]

    def block(lines: list[str], depth: int) -> str:
        return "\n".join(" " * depth + line for line in lines)

    text = _TEMPLATE.format(
        row=block(row, 16), cell=block(cell, 20), after=block(after, 16), components=int(components)
    )
    return text.replace(
        "    signs, zero", f"    tail = np.empty(({components:d}, lanes), even.dtype)\n    signs, zero", 1
    )


def _private_directory() -> Path:
    with suppress(OSError, RuntimeError):
        directory = cache_directory() / "kernels"
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(directory, os.W_OK):
            return directory
    return Path(tempfile.mkdtemp(prefix="weylwalk-kernels-"))


@cache
def compiled(terms: Terms, components: int, *flags: bool) -> Any:
    """Numba caches only functions that have a file, so the source goes into the user's cache."""
    text = source(terms, components, *flags)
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
