"""Trying a job's formulas on a sample of its sites and times, so that most faults show before it runs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from weylwalk.errors import InputError
from weylwalk.model.dynamics.rules import Rule
from weylwalk.model.dynamics.spread import Travel
from weylwalk.model.environment import Environment, only_along
from weylwalk.model.formulas.evaluation import evaluate
from weylwalk.model.formulas.scope import blaming
from weylwalk.model.initial import Formula
from weylwalk.model.job import Evolution
from weylwalk.model.lattice import Grid
from weylwalk.model.layout import Layout
from weylwalk.model.outputs import Outputs
from weylwalk.model.state import State

SITES = 4096
"""In each sample of one sublattice at one time. A smaller lattice is tried whole."""
TIMES = 4096


def breach(rule: Rule, environment: Environment, site: Sequence[int], t: int | None) -> InputError:
    """The error for a rule that is broken at this site and time."""
    if "density" in rule.found.depends:
        return rule.error(site, t, None)
    ones, parts = (1,) * len(site), [rule.found.re, rule.found.im]
    found = evaluate(parts, {**environment.on(Grid(tuple(site), ones, ones), parts), "t": t or 0})
    return rule.error(site, t, complex(*(part.item() for part in found)))


def check_times(rule: Rule, environment: Environment, times: np.ndarray) -> None:
    """For a rule that depends on t alone."""
    (broken,) = evaluate([rule.broken], {**environment.numbers, "t": times})
    if broken.any():
        raise breach(rule, environment, (0,) * environment.dimension, int(times[np.argmax(broken != 0)]))


def _samples(grid: Grid) -> Iterator[Grid]:
    """The middle of the grid, and an even scattering over all of it."""
    if grid.size <= SITES:
        yield grid
        return
    edge = round(SITES ** (1 / sum(n > 1 for n in grid.shape)))
    shape = tuple(min(n, edge) for n in grid.shape)
    yield grid.part(tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(grid.shape, shape, strict=True)))
    gaps = ((n - 1) // max(1, m - 1) or 1 for n, m in zip(grid.shape, shape, strict=True))
    yield replace(
        grid, spacing=tuple(s * gap for s, gap in zip(grid.spacing, gaps, strict=True)), shape=shape
    )


def _check_sites(rule: Rule, environment: Environment, grid: Grid, t: int) -> None:
    for sample in _samples(only_along(grid, rule.broken.depends)):
        (broken,) = evaluate([rule.broken], {**environment.on(sample, [rule.broken]), "t": t})
        if broken.any():
            cell = np.argwhere(np.broadcast_to(broken, sample.shape))[0]
            raise breach(rule, environment, (sample.origin + sample.spacing * cell).tolist(), t)


def _check(
    rule: Rule, layout: Layout, environment: Environment, travel: Travel, times: Sequence[int]
) -> None:
    depends = rule.broken.depends
    if "density" in depends or not times:
        return
    if depends == {"t"}:
        check_times(rule, environment, np.array([*times[:TIMES], times[-1]]))
        return
    last = len(times) - 1
    chosen = {0, 1, 2, 3, last // 2, last - 1, last} if "t" in depends else {last - 1, last}
    for t in (times[n] for n in sorted(chosen) if 0 <= n <= last):
        for family in layout.families:
            for grid in layout.visited(family, t, travel):
                _check_sites(rule, environment, grid, t)


def _check_members(spec: Evolution, inputs: Mapping[str, State]) -> None:
    """The first and the last; and the first point, if any, whose numbers alone break a rule."""
    outputs, members = Outputs(spec), {0, spec.members - 1}
    outputs.require_within_limits()
    firsts = np.arange(0, spec.members, outputs.ensemble.realisations)
    if rules := [rule.broken for rule in spec.dynamics.spread.before if not rule.broken.depends]:
        for broken in evaluate(rules, {**spec.dynamics.scope.numbers, **spec.names.numbers(firsts)}):
            members.add(int(firsts[np.argmax(broken != 0)]))
    for member in sorted(members):
        with blaming(outputs.ensemble.label(member)):
            check_sample(spec.member(member), inputs)


def check_sample(spec: Evolution, inputs: Mapping[str, State]) -> None:
    """The worker checks the rest: every site and time, and all that depends on the density."""
    if spec.ensemble:
        _check_members(spec, inputs)
        return
    dynamics, environment = spec.dynamics, spec.environment(inputs)
    steps = [(rule, travel, range(spec.t)) for rule, travel in dynamics.spread.before.items()]
    here = Travel.none(spec.walk.axes)
    looks = [(rule, here, spec.observation_times) for measure in dynamics.measures for rule in measure.rules]
    for rule, travel, times in (*steps, *looks):
        _check(rule, Layout(spec), environment, travel, times)
    if isinstance(spec.initial, Formula):
        state = spec.formula_state(spec.initial)
        samples = [state.values(environment, sample) for grid in state.grids for sample in _samples(grid)]
        if max(grid.size for grid in state.grids) <= SITES and not any(psi.any() for psi in samples):
            raise InputError("initial.spinor is zero at every site of its box")
