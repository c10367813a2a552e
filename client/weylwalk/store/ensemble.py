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
from weylwalk.store.parts import FLOAT, Parts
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
        over, stored = self._ensemble.over, dict(arrays)
        stored |= {name: Array.of(values, name) for name, values in own.items()}
        uses = Counter(name.lower() for name in (*stored, *over))
        for n, (name, values) in enumerate(over.items()):
            plain = re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and uses[name.lower()] == 1
            stored[name if plain else f"_over_{n}"] = Array.of(np.array(values), name)
        attributes = {
            "format": f"weylwalk-ensemble-{kind}",
            "t": t,
            "realisations": self._ensemble.realisations,
        }
        return lambda store, prefix: {**write_group(store, prefix, stored, attributes), "t": t}

    def _averages(self, variable: Variable) -> dict[str, Array]:
        def read(error: bool, cells: Cells) -> np.ndarray:
            self._pulse()
            return self._parts.average(variable, cells, error=error)

        dimensions = (*self._ensemble.over, *variable.dimensions)
        shape = (*self._ensemble.shape[:-1], *variable.shape)
        names = [variable.name, error_name(variable)][: self._ensemble.realisations]
        return {
            name: Array(dimensions, shape, slab_shape(shape, _CHUNK_NUMBERS), FLOAT, partial(read, bool(n)))
            for n, name in enumerate(names)
        }

    def _members(self, variable: Variable) -> Array:
        parts, inner = self._parts, (0,) * len(variable.shape)
        tile = np.ptp(parts.boxes[0], axis=1)
        array = Array(
            (*self._ensemble.dimensions, *variable.dimensions),
            (*self._ensemble.shape, *variable.shape),
            (*tile.tolist(), *variable.shape),
            FLOAT,
            partial(parts.members, variable),
        )
        indices = (parts.boxes[..., 0] // tile).tolist()
        return replace(array, sources={(*index, *inner): parts.group(n) for n, index in enumerate(indices)})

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
