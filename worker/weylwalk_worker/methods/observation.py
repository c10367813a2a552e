"""Position and spin observables, reduced on the device that holds the state."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from weylwalk.analysis.moments import Sums, summarise, unwrapped
from weylwalk.errors import InputError
from weylwalk.model.job import Evolution
from weylwalk.model.lattice import Reach, wrap
from weylwalk_worker.backends import Backend
from weylwalk_worker.methods.base import DeviceBlock, in3, whole

_SLAB_SITES = 2**24


def observe(
    backend: Backend, spec: Evolution, blocks: Sequence[DeviceBlock], reach: Sequence[Reach] | None
) -> dict[str, Any]:
    """One pass gives the marginals of each pair of axes, and those hold every second moment."""
    d, sums, pairs = spec.walk.axes, Sums.zero(spec.walk.axes, spec.walk.components), []
    for block in blocks:
        shape, weight = in3(block.grid.shape, 1), (block.factor * np.conj(block.factor)).real
        step = max(1, _SLAB_SITES // (shape[1] * shape[2]))
        slabs = [(slice(i, min(i + step, shape[0])), *whole(shape)[1:]) for i in range(0, shape[0], step)]
        xy, xz, yz, rho = zip(*(backend.reduce(block.view(cells)) for cells in slabs), strict=True)
        planes = {(0, 1): np.concatenate(xy), (0, 2): np.concatenate(xz), (1, 2): sum(yz[1:], yz[0])}
        lines = [planes[0, 1].sum(axis=1), planes[0, 1].sum(axis=0), planes[0, 2].sum(axis=0)][3 - d :]
        x = [block.grid.coordinates(axis) for axis in range(d)]
        x = [wrap(values, spec.period[axis]) for axis, values in enumerate(x)] if spec.period else x
        sums.add(x, [weight * line for line in lines], weight * sum(rho))
        pairs.append((x, planes, weight))
    if not np.isfinite(sums.rho).all():
        raise InputError(
            "the state is no longer finite: the potential or the nonlinearity is too large "
            f"for {spec.precision} precision"
        )
    places = unwrapped(sums, spec.period, reach)
    for x, planes, weight in pairs:
        for a, b in combinations(range(d), 2):
            sums.cross[a, b] += weight * np.einsum(
                "i,ij,j", places[a](x[a]), planes[a + 3 - d, b + 3 - d], places[b](x[b])
            )
    return summarise(sums, places, spec.period)
