"""A kernel as text, and the names that its values have in every emitter."""

from collections import Counter

from weylwalk.model.formulas.graph import AXES, Expr
from weylwalk_worker.engine.kernel import Delay, Input, Kernel, Number, Read

PARTS = ("re", "im")
_NOUNS = {
    "add": "sum",
    "sub": "difference",
    "mul": "product",
    "fma": "sum",
    "div": "ratio",
    "neg": "negative",
    "where": "choice",
    "lt": "test",
    "le": "test",
    "eq": "test",
    "delay": "earlier",
    "read": "field",
}
INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "lt": "<", "le": "<=", "eq": "=="}


def names(nodes: list[Expr]) -> dict[Expr, str]:
    """They are made of this module's words and of counters. Nothing that a user wrote is in them."""
    counts, found = Counter[str](), {}
    for part in nodes:
        noun = _NOUNS.get(part.op, part.op) + "_"
        if isinstance(part.detail, Input):
            noun = f"psi{part.detail.wire}_{PARTS[part.detail.part]}"
        found[part] = f"{noun}{counts[noun] or ''}" if part.op == "input" else f"{noun}{counts[noun]}"
        counts[noun] += 1
    return found


def _meaning(part: Expr, args: list[str]) -> str:
    match part.detail:
        case Input(wire=wire, part=which):
            return f"wire[{wire}].{PARTS[which]}"
        case Number(entry=entry):
            return f"{'numbers' if part.op == 'number' else 'per_step'}[{entry}]"
        case Read(entry=entry, axes=axes):
            return f"table{entry}[{', '.join(AXES[axis] for axis in axes)}]"
        case Delay(axis=axis, cells=cells):
            return f"{args[0]} at {AXES[axis]} - {cells}"
    if part.op in INFIX:
        return f" {INFIX[part.op]} ".join(args)
    return f"{part.op}({', '.join(args)})" if args else repr(part.literal)


def listing(kernel: Kernel) -> list[str]:
    """What happens at one cell, a line for each value."""
    name = names(kernel.nodes)
    lines = [f"{name[part]} = {_meaning(part, [name[arg] for arg in part.args])}" for part in kernel.nodes]
    lines += [f"wire[{n // 2}].{PARTS[n % 2]} <- {name[part]}" for n, part in enumerate(kernel.outputs)]
    lines += [f"density <- {name[kernel.density]}"] if kernel.density else []
    lines += [f"sums[{n}] += {name[part]}" for n, part in enumerate(kernel.sums)]
    return lines + [f"alarms[{n}] <- max with {name[part]}" for n, part in enumerate(kernel.alarms)]
