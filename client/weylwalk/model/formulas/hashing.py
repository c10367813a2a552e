"""Random numbers as hashes. Each round is a node, so those of place alone, or of t alone, are done once."""

from weylwalk.model.formulas.graph import ZERO, Expr, apply, parameter

STREAM = parameter("random.stream")
"""Where the job's seed enters. It is below zero, and so never the seed of a `disorder` potential."""


def _hashed(*arguments: Expr | float, state: Expr = ZERO) -> Expr:
    for argument in arguments:
        state = apply("mix", state, apply("word", argument))
    return state


def random(*arguments: Expr) -> Expr:
    """Uniform in [0, 1)."""
    return apply("uniform", _hashed(STREAM, 0, *arguments))


def disorder(seed: Expr, *site: Expr) -> Expr:
    """The same for a `disorder` potential, which has a seed of its own."""
    return apply("uniform", _hashed(seed, *site))
