"""A finished ensemble as Zarr groups: the members' series, its average, and each distribution."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from weylwalk.model.lattice import Cells, slab_shape
from weylwalk.model.outputs import Variable
from weylwalk.model.series import ERROR
from weylwalk.store.base import Store
from weylwalk.store.group import Array, write_group
from weylwalk.store.parts import FLOAT, Parts, final_name
from weylwalk.support.tables import Keys

Write = Callable[[Store, str], Keys]
_CHUNK_NUMBERS = 2**19


def error_name(variable: Variable) -> str:
    return variable.name + ERROR if "t" in variable.dimensions else "standard_error"


class Assembly:
    """Makes the groups from all the parts. `pulse` is called before each chunk."""

    def __init__(self, parts: Parts, pulse: Callable[[], None]) -> None:
        self._parts, self._outputs, self._pulse = parts, parts.outputs, pulse
        self._ensemble = parts.outputs.ensemble

    def _write(self, kind: str, t: int, arrays: Mapping[str, Array], own: Mapping[str, np.ndarray]) -> Write:
        """A parameter whose name would not do for a folder on every disk has its values in `_over_N`."""
        over, stored = self._ensemble.values, dict(arrays)
        stored |= {name: Array.of(values, name) for name, values in own.items()}
        uses = Counter(name.lower() for name in (*stored, *over))
        attributes: Keys = {
            "format": f"weylwalk-ensemble-{kind}",
            "t": t,
            "realisations": self._ensemble.realisations,
        }
        for n, (name, values) in enumerate(over.items()):
            plain = re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and uses[name.lower()] == 1
            stored[name if plain else f"_over_{n}"] = Array.of(values, name)
        if renamed := [name for name in stored if name.startswith("_over_")]:
            attributes["coordinates"] = " ".join(renamed)
        return lambda store, prefix: {**write_group(store, prefix, stored, attributes), "t": t}

    def _linked(self, array: Array, name: str, axes: int) -> Array:
        """With a chunk from each part, which has it under `name`. Parts differ along the first `axes`."""
        parts, inner = self._parts, array.shape[axes:]
        tile = np.ptp(parts.boxes[0, :axes], axis=1)
        indices = (parts.boxes[:, :axes, 0] // tile).tolist()
        sources = {(*index, *[0] * len(inner)): (parts.group(n), name) for n, index in enumerate(indices)}
        return replace(array, chunks=(*tile.tolist(), *inner), sources=sources)

    def _average(self, variable: Variable, *, error: bool) -> Array:
        def read(cells: Cells) -> np.ndarray:
            self._pulse()
            return self._parts.average(variable, cells, error=error)

        over, final = self._ensemble.over, final_name(variable, error=error)
        shape = (*self._ensemble.shape[:-1], *variable.shape)
        array = Array((*over, *variable.dimensions), shape, slab_shape(shape, _CHUNK_NUMBERS), FLOAT, read)
        return (
            self._linked(array, final, len(over)) if all(shape) and final in self._parts.group(0) else array
        )

    def _averages(self, variable: Variable) -> dict[str, Array]:
        names = [variable.name, error_name(variable)][: self._ensemble.realisations]
        return {name: self._average(variable, error=bool(n)) for n, name in enumerate(names)}

    def _members(self, variable: Variable) -> Array:
        outer, shape = self._ensemble.dimensions, (*self._ensemble.shape, *variable.shape)
        array = Array(
            (*outer, *variable.dimensions), shape, shape, FLOAT, partial(self._parts.members, variable)
        )
        return self._linked(array, variable.name, len(outer))

    def groups(self) -> Iterator[tuple[str, int, Write]]:
        """The kind and the time of each, and what writes it."""
        outputs, last = self._outputs, self._outputs.spec.t
        if self._ensemble.keep == "members":
            arrays = {name: self._members(variable) for name, variable in outputs.series.items()}
            own = {"realisation": np.arange(self._ensemble.realisations), "t": outputs.times}
            yield "members", last, self._write("members", last, arrays, own)
        arrays = {
            name: array for own in outputs.series.values() for name, array in self._averages(own).items()
        }
        yield "average", last, self._write("average", last, arrays, {"t": outputs.times})
        for t, variable in outputs.distributions.items():
            write = self._write("distribution", t, self._averages(variable), outputs.coordinates(t))
            yield "distribution", t, write
