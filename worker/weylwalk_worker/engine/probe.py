"""The kernel of an observation: one pass over one sublattice, for its density and all sums over its sites."""

from dataclasses import dataclass
from functools import reduce
from itertools import combinations

import numpy as np

from weylwalk.model.dynamics.step import Dynamics
from weylwalk.model.formulas.graph import AXES, ONE, ZERO, Expr, apply, parameter, variable
from weylwalk_worker.engine.leaves import Spot
from weylwalk_worker.engine.program import Builder, Program, incoming
from weylwalk_worker.engine.wires import plus, squares, times, widened

DENSITY_SCALE = parameter("probe.density_scale")
"""What a scaled probe multiplies the density by, before it squares it."""


def home_parameter(axis: int) -> Expr:
    """A coordinate of the site to which the walker may return."""
    return parameter(f"home.{axis}")


def compile_probe(dynamics: Dynamics, *, scaled: bool = False) -> Program:
    """The kernel that observes a job's state. If `scaled`, it sums the squares of DENSITY_SCALE·density.

    Its tables lie along single axes, since a state that is observed need not fit in memory.
    """
    dimension = dynamics.scope.dimension
    builder, psi = Builder(dimension, most_axes=1), [incoming(c) for c in range(dynamics.components)]
    each = [squares([value]) for value in psi]
    density = sum(each, ZERO)
    spot, sums = Spot((0,) * dimension, density), list(each)
    for a, b in combinations(map(widened, psi), 2):
        coherence = times(a, b.conjugate())
        sums += [coherence.re, coherence.im]
    at_home = ONE
    for axis in range(dimension):
        at_home *= builder.leaves.real(
            apply("eq", variable(AXES[axis]), home_parameter(axis)), spot, wide=True
        )
    scaled_density = builder.leaves.real(DENSITY_SCALE, spot, wide=True) * density if scaled else density
    sums += [scaled_density * scaled_density, at_home * density]
    for measure in dynamics.measures:
        weights = [
            builder.leaves.real(w, spot, wide=True, guarded=bool(measure.rules)) for w in measure.weights
        ]
        same = len({*weights}) == 1
        sums.append(weights[0] * density if same else reduce(plus, map(Expr.__mul__, weights, each)))
        for rule in measure.rules:
            builder.watch(rule, spot)
    return builder.program(len(psi), density, sums)


@dataclass(frozen=True)
class ProbeSums:
    """For each time: Σψψ† (C, C), Σ (scale·density)², the density at home, and the measures (M,)."""

    rho: np.ndarray
    fourth: np.ndarray
    at_home: np.ndarray
    measures: np.ndarray

    @classmethod
    def of(cls, sums: np.ndarray, size: int) -> "ProbeSums":
        """From the probe's own sums, as (time, sum)."""
        rho, (a, b) = np.zeros((len(sums), size, size), complex), np.triu_indices(size, 1)
        rho[:, range(size), range(size)] = sums[:, :size]
        rho[:, a, b] = sums[:, size : size**2 : 2] + 1j * sums[:, size + 1 : size**2 : 2]
        rho[:, b, a] = rho[:, a, b].conj()
        return cls(rho, sums[:, size**2], sums[:, size**2 + 1], sums[:, size**2 + 2 :])
