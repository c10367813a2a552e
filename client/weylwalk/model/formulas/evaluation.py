"""The values of expressions, in NumPy."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from weylwalk.model.formulas.arithmetic import OPERATIONS, Numbers
from weylwalk.model.formulas.graph import Expr, in_order

Leaves = Mapping[Hashable, Numbers | float]
"""The value of each parameter, variable and array, by its `detail`. Arrays broadcast against each other."""


def evaluate(roots: Sequence[Expr], leaves: Leaves) -> list[Numbers]:
    """Overflow and invalid operations give inf and NaN, in silence."""
    order = list(in_order(roots))
    last_reader = {arg: part for part in order for arg in part.args}
    wanted, values = set(roots), dict[Expr, Numbers]()
    with np.errstate(all="ignore"):
        for part in order:
            if part.args:
                values[part] = OPERATIONS[part.op](*(values[arg] for arg in part.args))
            else:
                values[part] = np.asarray(
                    leaves[part.detail] if part.literal is None else part.literal, float
                )
            for arg in set(part.args) - wanted:
                if last_reader[arg] is part:
                    del values[arg]
    return [values[root] for root in roots]
