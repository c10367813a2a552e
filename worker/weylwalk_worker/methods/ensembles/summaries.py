"""From what the flocks of all the families found on one leg, to the members' series."""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations

import numpy as np

from weylwalk.analysis.moments import Placement, summarise
from weylwalk.model import torus
from weylwalk.model.lattice import Reach
from weylwalk.model.layout import Layout
from weylwalk.model.series import Series
from weylwalk_worker.backends.flocks import Findings, moments
from weylwalk_worker.engine.probe import ProbeSums
from weylwalk_worker.methods.base import Setting
from weylwalk_worker.methods.ensembles.tours import Stretch
from weylwalk_worker.methods.observation import placement

Found = Sequence[tuple[Stretch, Findings]]
Spread = tuple[list[Placement], np.ndarray]
"""The mean and variance along each axis, and Σ p·Δa·Δb (row, a, b) for a < b."""


def _from_moments(layout: Layout, found: Found, probed: Sequence[np.ndarray]) -> Spread:
    """Each sublattice has moments about its own mean, and the distances between the means add to them."""
    d, size, spacing = layout.spec.walk.axes, layout.spec.walk.size, np.array(layout.spacing)
    origins = [stretch.origins[looks] for stretch, _ in found for looks in stretch.looks.T]
    weights, own = (
        [reduce(np.add, np.moveaxis(values, 2, 0)[:size]) for values in probed],
        [p[..., -moments(d) :] for p in probed],
    )
    means = [
        origin - origins[0] + spacing * values[..., :d] for origin, values in zip(origins, own, strict=True)
    ]
    total, (a, b) = reduce(np.add, weights), np.triu_indices(d)
    total = np.where(total == 0, 1, total)[..., None]
    mean = reduce(np.add, (w[..., None] * m for w, m in zip(weights, means, strict=True))) / total
    seconds = reduce(np.add, (values[..., d:] for values in own)) * (spacing[a] * spacing[b])
    for weight, away in zip(weights, (m - mean for m in means), strict=True) if len(means) > 1 else ():
        seconds += weight[..., None] * away[..., a] * away[..., b]
    cuts, variances = np.broadcast_to(origins[0], mean.shape), seconds[..., a == b] / total
    cross = np.zeros((mean.size // d, d, d))
    cross[:, a[a < b], b[a < b]] = seconds[..., a < b].reshape(len(cross), -1)
    return [
        Placement(cuts[..., n].ravel(), 0, mean[..., n].ravel(), variances[..., n].ravel()) for n in range(d)
    ], cross


def _from_densities(layout: Layout, found: Found, rows: np.ndarray, source: Sequence[Reach] | None) -> Spread:
    """For some rows whose times have one parity, and so the same sites."""
    d, taken = layout.spec.walk.axes, []
    for stretch, findings in found:
        for looks in stretch.looks[rows].T.tolist():
            p = np.stack([stretch.density(findings.densities, n) for n in looks], axis=1)
            taken.append((stretch.grids[looks[0]], p.reshape(-1, *p.shape[2:])))
    times = np.resize(stretch.times[stretch.looks[rows, 0]], len(taken[0][1]))

    def onto(p: np.ndarray, *axes: int) -> np.ndarray:
        return p.sum(axis=tuple(1 + a for a in range(d) if a not in axes)) if len(axes) < d else p

    lines = (torus.merged([(grid.coordinates(a), onto(p, a)) for grid, p in taken]) for a in range(d))
    places = [placement(layout, a, line, times, source) for a, line in enumerate(lines)]
    cross = np.zeros((len(times), d, d))
    for a, b in combinations(range(d), 2):
        for grid, p in taken:
            left, right = (places[axis].from_mean(grid.coordinates(axis)) for axis in (a, b))
            cross[:, a, b] += np.einsum("ri,rij,rj->r", left, onto(p, a, b), right)
    return places, cross


def _series(setting: Setting, totals: np.ndarray, spread: Spread) -> Series:
    spec = setting.spec
    places, cross = spread
    sums = ProbeSums.of(totals.reshape(-1, totals.shape[2]), spec.walk.size)
    series = summarise(
        sums.rho,
        sums.fourth,
        cross,
        places,
        spec.period,
        dtype=spec.dtype,
        density_scale=setting.density_scale,
    )
    series["return_probability"] = sums.at_home
    series |= {measure.name: sums.measures[:, n] for n, measure in enumerate(spec.dynamics.measures)}
    return {name: values.reshape(*totals.shape[:2], *values.shape[1:]) for name, values in series.items()}


class Summary:
    """`totals` (member, row, tally) are the probe's tallies, summed over all the sublattices."""

    def __init__(self, setting: Setting, found: Found) -> None:
        self._setting = setting
        self._layout = setting.layout
        self._found = found
        self._probed = [findings.probed[:, looks] for stretch, findings in found for looks in stretch.looks.T]
        self.totals = reduce(
            np.add, (values[..., : -moments(setting.spec.walk.axes)] for values in self._probed)
        )

    def series(self) -> Series:
        """Each variable as (member, row, …), while nothing has gone round a torus."""
        return _series(self._setting, self.totals, _from_moments(self._layout, self._found, self._probed))

    def wrapped_series(self, rows: np.ndarray, source: Sequence[Reach] | None) -> Series:
        return _series(
            self._setting, self.totals[:, rows], _from_densities(self._layout, self._found, rows, source)
        )
