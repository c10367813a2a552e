"""Writing states for other programs. Each format is streamed, and appears under its name only when whole."""

import os
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from weylwalk.errors import InputError
from weylwalk.files import distributions
from weylwalk.files.arrays import write_member
from weylwalk.files.delimited import MAX_BYTES, WINDOW_MARK, torus_mark
from weylwalk.files.graphs.exports import graph_writer
from weylwalk.model.arguments import as_flag, as_path
from weylwalk.model.fields import AXES
from weylwalk.model.graphs.state import GraphState
from weylwalk.model.lattice import Grid, bounds_text, hull, tile_shape, tiles
from weylwalk.model.state import Snapshots, State, as_state, paste, positions_of
from weylwalk.model.torus import Opening
from weylwalk.store.local import replacing
from weylwalk.support.units import size_text

if TYPE_CHECKING:
    import xarray


def _write_npz(state: State, path: Path) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        member = partial(write_member, archive)
        grids = (block.grid.part(cells) for block in state.blocks for cells in tiles(block.grid.shape))
        member("positions", (state.size, state.dimension), np.dtype(np.int64), map(positions_of, grids))
        rows = (tile.reshape(len(tile), -1).T for _, tile in state.tiles())
        member("amplitudes", (state.size, state.components), state.dtype, rows)
        marks = {"t": np.array(state.t)}
        if state.window:
            marks["window"] = np.array(bounds_text(state.window))
        if state.period:
            marks |= {"period": np.array(state.period), "first": np.array(Opening(state, state.period).first)}
        for name, value in marks.items():
            member(name, value.shape, value.dtype, [value])


def _write_csv(state: State, path: Path) -> None:
    names = [
        *AXES[: state.dimension],
        *(f"{part}{c}" for c in range(state.components) for part in ("re", "im")),
    ]
    line = ",".join(["%d"] * state.dimension + ["%r"] * 2 * state.components) + "\n"
    with path.open("w", encoding="ascii", newline="") as file:
        file.write(f"{WINDOW_MARK} {bounds_text(state.window)}\n" if state.window else "")
        file.write(",".join(names) + "\n")
        # Only where it matters, since not every reader of CSV skips comments.
        if state.period and (opening := Opening(state, state.period)).straddles:
            file.write(torus_mark(state.period, opening.first) + "\n")
        for grid, tile in state.tiles():
            values = np.ascontiguousarray(tile.reshape(len(tile), -1).T, complex).view(float)
            file.writelines(
                line % (*x, *v) for x, v in zip(positions_of(grid).tolist(), values.tolist(), strict=True)
            )
            if file.tell() > MAX_BYTES:
                raise InputError(
                    f"the CSV would pass {size_text(MAX_BYTES)}, the most that can be read back: export NPZ"
                )


def _write_vti(state: State, path: Path) -> None:
    """Point data `probability` and `psi`. Interleaved sublattices share a grid, with 0 between them."""
    state.require_sites()
    grids, extra = [block.grid for block in state.blocks], 3 - state.dimension
    spacing = [
        s if len({grid.parity[a] for grid in grids}) == 1 else 1 for a, s in enumerate(grids[0].spacing)
    ]
    frame = Grid.within(grids[0].origin, spacing, hull(grids))
    extent = " ".join(f"0 {n - 1}" for n in (*frame.shape, *[1] * extra))
    origin, steps = (
        " ".join(map(str, values)) for values in ((*frame.origin, *[0] * extra), (*spacing, *[1] * extra))
    )
    widths = {"probability": 1, "psi": 2 * state.components}
    offsets = [0, 8 + 8 * frame.size]
    arrays = "".join(
        f'<DataArray type="Float64" Name="{name}" NumberOfComponents="{width}" '
        f'format="appended" offset="{offset}"/>\n'
        for (name, width), offset in zip(widths.items(), offsets, strict=True)
    )
    head = (
        '<?xml version="1.0"?>\n'
        '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        + (f"<!-- window only: {bounds_text(state.window)} -->\n" if state.window else "")
        + (f"<!-- torus of period: {list(state.period)} -->\n" if state.period else "")
        + f'<ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="{steps}">\n'
        f'<Piece Extent="{extent}">\n<PointData Scalars="probability">\n{arrays}</PointData>\n</Piece>\n'
        '</ImageData>\n<AppendedData encoding="raw">\n_'
    ).encode()
    # VTK wants x fastest, so slabs are cut across the last axis.
    layer = frame.size // frame.shape[-1]
    thickness = max(1, min(tile_shape(frame.shape)[-1], 2**27 // (layer * state.components * 16)))
    with path.open("wb") as file:
        file.write(head)
        for cells in tiles(frame.shape, (*frame.shape[:-1], thickness)):
            slab = np.zeros((*frame.part(cells).shape[::-1], state.components), "<c16")
            paste(state, slab.T, frame.part(cells))
            parts = slab.view("<f8")
            for values, width, offset in zip(
                (np.einsum("...c,...c", parts, parts), parts), widths.values(), offsets, strict=True
            ):
                file.seek(len(head) + offset)
                file.write((8 * width * frame.size).to_bytes(8, "little"))
                file.seek(8 * width * layer * cells[-1].start, os.SEEK_CUR)
                file.write(values.data)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")


_WRITERS = {".npz": _write_npz, ".csv": _write_csv, ".vti": _write_vti}


def _writer(source: Any, path: Path) -> Callable[[Path], None]:
    suffix = path.suffix.lower()
    if getattr(source, "record", {}).get("kind") == "ensemble":
        source = source.distribution()
    if getattr(source, "record", {}).get("kind") == "graph":
        source = source.snapshot()
    if isinstance(source, GraphState) or (
        getattr(source, "dims", ()) == ("vertex",) and "time_average" in source.coords
    ):
        return graph_writer(source, path)
    if "standard_error" in getattr(source, "coords", ()):
        if suffix not in distributions.WRITERS:
            raise InputError(
                f"cannot export a distribution to {path.name!r}: the name must end in .npz or .csv"
            )
        return partial(distributions.WRITERS[suffix], source)
    state = as_state(source)
    if suffix not in _WRITERS:
        raise InputError(f"cannot export to {path.name!r}: the name must end in .npz, .csv or .vti")
    return partial(_WRITERS[suffix], state)


def export(
    state: "State | GraphState | Snapshots | xarray.DataArray",
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
) -> None:
    """Write `state` as .npz, .csv or .vti. The first two can start a job.

    Those two also take a `Result.distribution`, and an ensemble stands for its last.
    """
    path, overwrite = as_path("path", path), as_flag("overwrite", overwrite)
    write = _writer(state, path)
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already: choose another name, or overwrite it")
    with replacing(path) as temporary:
        write(temporary)
