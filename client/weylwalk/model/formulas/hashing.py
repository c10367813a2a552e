"""Random numbers as hashes. Each round is a node, so those of place alone, or of t alone, are done once."""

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


def disorder(seed: Expr, *site: Expr) -> Expr:
    """The same for a `disorder` potential, which has a seed of its own. Realisation 0 hashes nothing else."""
    start = where(REALISATION, _hashed(0.5, REALISATION), ZERO)
    return apply("uniform", _hashed(seed, *site, state=start))
