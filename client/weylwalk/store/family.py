"""Exact amplitudes and tables of the other walks of the family, as Zarr groups."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING

import numpy as np

from weylwalk.errors import InputError
from weylwalk.model.arguments import as_site
from weylwalk.model.coefficients import entries, from_limbs
from weylwalk.model.exact import TableJob
from weylwalk.model.family import ClosedWalk, FamilyAmplitude
from weylwalk.model.fields import AXES
from weylwalk.model.lattice import Cells, Grid, bounds_text, slab_shape
from weylwalk.store.base import Store
from weylwalk.store.group import Array, Group, write_group
from weylwalk.support.tables import Keys

if TYPE_CHECKING:
    import xarray


def _integers(limbs: np.ndarray) -> np.ndarray:
    return from_limbs(limbs, 1)


def write_amplitudes(store: Store, prefix: str, amplitudes: Sequence[FamilyAmplitude]) -> Keys:
    first, parts = amplitudes[0], [part for one in amplitudes for pair in one.numerators for part in pair]
    count, size = max(part.bit_length() for part in parts) // 16 + 1, first.walk.size
    limbs = np.frombuffer(b"".join(part.to_bytes(2 * count, "little", signed=True) for part in parts), "<u2")
    arrays = {
        "sites": Array.of(np.array([one.at for one in amplitudes]), "site", "axis"),
        "numerators": Array.of(
            limbs.reshape(-1, size, size, 2, count), "site", "row", "column", "part", "limb"
        ),
    }
    attributes = {"format": "weylwalk-family-amplitudes", "t": first.t, "walk": asdict(first.walk)}
    return {**write_group(store, prefix, arrays, attributes), "t": first.t}


def read_amplitudes(group: Group) -> list[FamilyAmplitude]:
    walk, t, sites = (
        ClosedWalk(**group.attributes["walk"]),
        group.attributes["t"],
        group.read("sites").tolist(),
    )
    values = _integers(group.read("numerators")).reshape(len(sites), -1, 2).tolist()
    return [
        FamilyAmplitude(walk, t, tuple(at), tuple(map(tuple, own)))
        for at, own in zip(sites, values, strict=True)
    ]


def write_table(
    store: Store, prefix: str, spec: TableJob, propagator: np.ndarray, limbs: np.ndarray | None
) -> Keys:
    """`limbs` (4, |x|, |y|, limb) are those of R, whose `entries` are twice the table's four integers."""
    assert spec.family
    grid, names = spec.grid, AXES[: spec.axes]
    arrays = {name: Array.of(grid.coordinates(axis), name) for axis, name in enumerate(names)}
    chunks = (2, 2, *slab_shape(grid.shape, 2**16))
    arrays["propagator"] = Array(
        ("row", "column", *names), propagator.shape, chunks, propagator.dtype, propagator.__getitem__
    )
    if limbs is not None:
        chunks = (4, *slab_shape(limbs.shape[1:-1], 2**19 // limbs.shape[-1]), limbs.shape[-1])
        dimensions = ("ab", *(f"folded_{name}" for name in names), "limb")
        arrays["R"] = Array(dimensions, limbs.shape, chunks, limbs.dtype, limbs.__getitem__)
    attributes = {
        "format": "weylwalk-family-table",
        "t": spec.t,
        "walk": asdict(spec.family),
        "grid": asdict(grid),
    }
    return {**write_group(store, prefix, arrays, attributes), "t": spec.t}


class FamilyTable:
    """The propagator from the origin to every site of `grid`, read only where it is asked for."""

    def __init__(self, group: Group) -> None:
        self._group, self.exact = group, "R" in group
        self.t: int = group.attributes["t"]
        self.walk = ClosedWalk(**group.attributes["walk"])
        self.grid = Grid(**{key: tuple(value) for key, value in group.attributes["grid"].items()})

    def _cell(self, at: tuple[int, ...]) -> Grid | None:
        """None where the propagator is 0."""
        cell = self.walk.cone(self.t).crop(tuple((x, x) for x in at))
        if cell.size and not self.grid.crop(cell.bounds).size:
            raise InputError(f"the site {at} is outside the table's window {bounds_text(self.grid.bounds)}")
        return cell if cell.size else None

    def _read(self, cells: Cells) -> np.ndarray:
        return self._group.read("propagator", cells)

    def propagator(self, at: Sequence[int] | None = None) -> np.ndarray:
        """The rounded 2 × 2 matrix at one site, or all of them as (row, column, x, y)."""
        if at is None:
            return self._read(())
        if cell := self._cell(as_site("at", at, self.walk.dimension)):
            return self._read((slice(None), slice(None), *self.grid.cells_of(cell))).reshape(2, 2)
        return np.zeros((2, 2), complex)

    def amplitude(self, at: Sequence[int]) -> FamilyAmplitude:
        """The exact value at one site."""
        if not self.exact:
            raise InputError("this table holds only rounded values: compute it with --exact, or exact=True")
        site, pairs = as_site("at", at, self.walk.dimension), [[0, 0]] * 4
        if cell := self._cell(site):
            places = (
                int(own[0] - every.min())
                for own, every in zip(*map(self.walk.folded, (cell, self.grid)), strict=True)
            )
            r = _integers(self._group.read("R", (slice(None), *(slice(n, n + 1) for n in places))))
            pairs = self.walk.unfolded([twice // 2 for twice in entries(r)], cell).reshape(4, 2).tolist()
        return FamilyAmplitude(self.walk, self.t, site, tuple((re, im) for re, im in pairs))

    def to_xarray(self) -> "xarray.DataArray":
        from weylwalk.model.lazy import lazy_array

        coordinates = {"row": np.arange(2), "column": np.arange(2)}
        coordinates |= {
            name: self.grid.coordinates(axis) for axis, name in enumerate(AXES[: self.walk.dimension])
        }
        return lazy_array(
            "propagator", coordinates, np.dtype(complex), self._read, {"t": self.t, **asdict(self.walk)}
        )

    def __repr__(self) -> str:
        walk, kind = f"{self.walk.kind} {self.walk.dimension}+1", "exact" if self.exact else "rounded"
        return f"<Table of {walk}, t={self.t}, {kind}: {bounds_text(self.grid.bounds)}>"
