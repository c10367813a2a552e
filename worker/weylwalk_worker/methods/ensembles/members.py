"""The values of formulas for many members at once. They have the member as a first axis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from weylwalk.model.dynamics.rules import Rule
from weylwalk.model.environment import Environment, only_along
from weylwalk.model.formulas.evaluation import Leaves, evaluate
from weylwalk.model.formulas.graph import Expr
from weylwalk.model.lattice import Grid, shape_of, slab_shape, tiles
from weylwalk_worker.backends.arrays import Array
from weylwalk_worker.backends.stepping import Loaded
from weylwalk_worker.methods.base import Setting
from weylwalk_worker.methods.loading import Placed

_TILE_NUMBERS = {"cpu": 2**16, "gpu": 2**22}


@dataclass(frozen=True)
class Members:
    """Some members of an ensemble, by their `indices`. `own` are numbers beside those of the job.

    What is the same for all the members of the ensemble has a first axis of length 1.
    """

    setting: Setting
    indices: np.ndarray
    own: Leaves

    def __len__(self) -> int:
        return len(self.indices)

    def _count(self, formulas: Sequence[Expr]) -> int:
        return len(self) if self.setting.spec.dynamics.scope.varies(*formulas) else 1

    def environment(self, axes: int) -> Environment:
        """Its numbers broadcast against arrays (member, …) with so many more axes."""
        numbers = self.setting.spec.names.numbers(self.indices.reshape(-1, *[1] * axes))
        return self.setting.workshop.environment.with_numbers({**self.own, **numbers})

    def _tabulate(self, targets: dict[Expr, list[Array]], leaves: Leaves, shape: tuple[int, ...]) -> None:
        """Fill the targets (member, *shape) of each formula, a few members at a time."""
        backend, varies = self.setting.backend, self.setting.spec.dynamics.scope.varies
        if fixed := [formula for formula in targets if not varies(formula)]:
            for formula, values in zip(
                fixed, backend.stepping.tabulate(fixed, self._cut(leaves, slice(1)), (1, *shape)), strict=True
            ):
                for target in targets[formula]:
                    target[...] = values
        if varying := [formula for formula in targets if formula not in fixed]:
            for cells in tiles(
                (len(self),), slab_shape((len(self),), _TILE_NUMBERS[backend.name] // math.prod(shape))
            ):
                found = backend.stepping.tabulate(varying, self._cut(leaves, *cells), shape_of(cells) + shape)
                for formula, values in zip(varying, found, strict=True):
                    for target in targets[formula]:
                        target[cells] = values

    def _cut(self, leaves: Leaves, members: slice) -> Leaves:
        varying = self.setting.spec.dynamics.scope.varying
        return {**leaves, **{leaf.detail: np.asarray(leaves[leaf.detail])[members] for leaf in varying}}

    def _tables(self, placed: Placed) -> tuple[Array, Array]:
        xp, layout = self.setting.backend.xp, placed.tables
        narrow, wide = (
            xp.zeros((self._count([t.formula for t, _ in layout.starts if t.wide == wide]), size + 1), dtype)
            for wide, size, dtype in zip(
                (False, True), layout.sizes, (np.finfo(self.setting.spec.dtype).dtype, float), strict=True
            )
        )
        by_grid: dict[Grid, dict[Expr, list[Array]]] = {}
        for (table, parity), start in layout.starts.items():
            grid, pool = (
                only_along(layout.ring.grid(parity), table.formula.depends),
                wide if table.wide else narrow,
            )
            target = pool[:, start : start + grid.size].reshape(len(pool), *grid.shape)
            by_grid.setdefault(grid, {}).setdefault(table.formula, []).append(target)
        environment = self.environment(self.setting.spec.walk.axes)
        for grid, targets in by_grid.items():
            self._tabulate(targets, environment.on(grid, targets), grid.shape)
        return narrow, wide

    def load(self, placed: Placed) -> Loaded:
        xp, dtype, formulas = (
            self.setting.backend.xp,
            self.setting.spec.dtype,
            list(placed.program.leaves.numbers),
        )
        values = np.zeros((self._count(formulas), len(formulas) + 1))
        for n, value in enumerate(evaluate(formulas, self.environment(0).numbers)):
            values[:, n] = value
        numbers = xp.asarray(values.astype(np.finfo(dtype).dtype)), xp.asarray(values)
        return Loaded(placed.program.kernel, dtype, placed.shape, numbers, self._tables(placed))

    def per_step(self, formulas: Sequence[Expr], times: np.ndarray) -> Array:
        """(member, time, entry), with one spare entry."""
        values = self.setting.backend.xp.zeros((self._count(formulas), max(1, len(times)), len(formulas) + 1))
        if formulas and len(times):
            targets = {formula: [values[:, :, n]] for n, formula in enumerate(formulas)}
            self._tabulate(targets, {**self.environment(1).numbers, "t": times}, times.shape)
        return values

    def _breaking(self, rule: Rule, leaves: Leaves, shape: tuple[int, ...]) -> np.ndarray:
        backend = self.setting.backend
        broken = backend.xp.zeros((self._count([rule.broken]), *shape))
        self._tabulate({rule.broken: [broken]}, leaves, shape)
        return backend.to_host(broken.reshape(len(broken), -1).any(axis=1))

    def breaking_on(self, rule: Rule, grid: Grid) -> np.ndarray:
        """Whether each breaks a rule that depends on place alone."""
        grid = only_along(grid, rule.broken.depends)
        return self._breaking(rule, self.environment(len(grid.shape)).on(grid, [rule.broken]), grid.shape)

    def breaking_at(self, rule: Rule, times: np.ndarray) -> np.ndarray:
        """The same for one that depends on t alone."""
        return self._breaking(rule, {**self.environment(1).numbers, "t": times}, times.shape)
