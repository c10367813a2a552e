"""Random numbers as hashes. Each round is a node, so those of place alone, or of t alone, are done once."""

import math

from weylwalk.model.formulas.graph import ZERO, Expr, apply, parameter, where

STREAM = parameter("random.stream")
"""Where the job's seed enters. It is below zero, and so never the seed of a `disorder` potential."""
REALISATION = parameter("random.realisation")


def _hashed(*arguments: Expr | float, state: Expr = ZERO) -> Expr:
    for argument in arguments:
        state = apply("mix", state, apply("word", argument))
    return state


def random(*arguments: Expr) -> Expr:
    """Uniform in [0, 1)."""
    return apply("uniform", _hashed(STREAM, REALISATION, *arguments))


def normal(*arguments: Expr) -> Expr:
    """Gaussian with the mean 0 and the variance 1, by the Box–Muller transform.

    Its two uniform numbers hash a prefix of their own, so it is independent of `random` with any arguments.
    """
    for_radius = apply("uniform", _hashed(0.25, STREAM, REALISATION, *arguments))
    for_angle = apply("uniform", _hashed(0.75, STREAM, REALISATION, *arguments))
    radius = apply("sqrt", -2 * apply("log", 1 - for_radius))
    return radius * apply("cos", 2 * math.pi * for_angle)


def disorder(seed: Expr, *site: Expr) -> Expr:
    """The same for a `disorder` potential, which has a seed of its own. Realisation 0 hashes nothing else."""
    start = where(REALISATION, _hashed(0.5, REALISATION), ZERO)
    return apply("uniform", _hashed(seed, *site, state=start))
