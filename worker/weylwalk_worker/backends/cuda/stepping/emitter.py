"""A kernel as CUDA C++: a few definitions, the function that is generated from its graph, and the loops
around it.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache

import numpy as np

from weylwalk.model.formulas.graph import AXES, Expr, in_order
from weylwalk_worker.backends.cuda.sources import module_text
from weylwalk_worker.backends.cuda.stepping.tiling import BLOCK, Tiling, choose_tiling, without_delays
from weylwalk_worker.engine.kernel import HERE, Delay, Input, Kernel, Number, Read
from weylwalk_worker.engine.listing import INFIX, PARTS, names

EXCHANGED = 8
"""The most values that go through shared memory at one barrier."""


def _operation(part: Expr, args: Sequence[str]) -> str:
    match part.op:
        case "constant":
            return repr(part.literal)
        case "mul":
            return f"product({args[0]}, {args[1]})"
        case "neg":
            return f"-{args[0]}"
        case "where":
            return f"{args[0]} != 0 ? {args[1]} : {args[2]}"
        case "narrow" | "widen":
            return args[0]
    if part.op in INFIX:
        return f" {INFIX[part.op]} ".join(args)
    return f"{'fabs' if part.op == 'abs' else part.op}({', '.join(args)})"


class _Body:
    """The statements of a filter or a probe."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel, self.names, self.lines = kernel, names(kernel.nodes), list[str]()
        self._done: set[Expr] = set()
        self._x_lines = {part: n for n, part in enumerate(kernel.delays(0))}

    def _declare(self, part: Expr, value: str) -> None:
        self.lines.append(
            f"const {'double' if self.kernel.wide[part] else 'REAL'} {self.names[part]} = {value};"
        )
        self._done.add(part)

    def _value(self, part: Expr) -> str:
        match part.detail:
            case Input(wire=wire, part=which, back=back):
                amplitude = (
                    f"psi[{wire}]" if back == HERE else f"source.load({wire}, {', '.join(map(str, back))})"
                )
                return f"{amplitude}.{PARTS[which]}"
            case Number(entry=entry, wide=wide):
                return (
                    f"fields.{'per_step' if part.op == 'per_step' else 'wide_' * wide + 'numbers'}[{entry}]"
                )
            case Read(entry=entry, place=place, axes=axes, wide=wide, back=back):
                has = ", ".join(str(axis in axes).lower() for axis in range(3))
                index = f"fields.at<{has}>({', '.join(map(str, (entry, place, *back)))})"
                return f"fields.{'wide_' * wide}tables[{index}]"
            case Delay():
                return f"earlier[{self._x_lines[part]}]"
        return _operation(part, [self.names[arg] for arg in part.args])

    def compute(self, roots: Iterable[Expr]) -> None:
        for part in in_order(roots, stop=self._done.__contains__):
            if part not in self._done:
                self._declare(part, self._value(part))
                if part in self._x_lines:
                    self.lines.append(f"earlier[{self._x_lines[part]}] = {self.names[part.args[0]]};")

    def exchange(self) -> None:
        """All the delays along y and z. Those that do not wait for each other share a barrier."""
        rounds: dict[Expr, int] = {}
        waiting: dict[int, list[tuple[Expr, Delay]]] = {}
        for part in self.kernel.nodes:
            rounds[part] = max((rounds[arg] for arg in part.args), default=0)
            if isinstance(part.detail, Delay) and part.detail.axis:
                rounds[part] += 1
                waiting.setdefault(rounds[part], []).append((part, part.detail))
        for _, delays in sorted(waiting.items()):
            for batch in (delays[n : n + EXCHANGED] for n in range(0, len(delays), EXCHANGED)):
                self.compute(part.args[0] for part, _ in batch)
                self.lines += [
                    f"exchange.put({n}, {self.names[part.args[0]]});" for n, (part, _) in enumerate(batch)
                ]
                self.lines.append("exchange.meet();")
                for n, (part, delay) in enumerate(batch):
                    self._declare(part, f"exchange.take({n}, {'TILE_Z' if delay.axis == 1 else delay.cells})")

    def tally(self, condition: str) -> None:
        self.compute(self.kernel.tallies)
        for n, part in enumerate(self.kernel.tallies):
            self.lines.append(f"{condition}tallies[{n}] = combined({n}, tallies[{n}], {self.names[part]});")


def _function(head: str, lines: Iterable[str]) -> str:
    return "\n".join([f"{head} {{", *(f"    {line}" for line in lines), "}\n"])


def _filter(kernel: Kernel) -> str:
    body = _Body(kernel)
    body.exchange()
    body.compute(kernel.outputs)
    body.tally("if (own) ")
    body.lines += [
        f"psi[{n // 2}].{PARTS[n % 2]} = {body.names[part]};" for n, part in enumerate(kernel.outputs)
    ]
    head = (
        "// One step at one cell.\n"
        "__device__ __forceinline__ void filter(Amplitude *psi, const Source &source, const Fields &fields,\n"
        "                                       REAL *earlier, Exchange &exchange, double *tallies, bool own)"
    )
    return _function(head, body.lines)


def _probe(kernel: Kernel, density: Expr) -> str:
    body = _Body(kernel)
    body.tally("")
    body.compute([density])
    head = (
        "__device__ __forceinline__ double probe(const Amplitude *psi, const Fields &fields, double *tallies)"
    )
    return _function(head, [*body.lines, f"return {body.names[density]};"])


def _module(tiling: Tiling, dtype: np.dtype, more: Mapping[str, int | str], *loops: str) -> str:
    kernel = tiling.kernel
    definitions = {
        **more,
        "BLOCK": BLOCK,
        "TILE_Y": tiling.tile[0],
        "TILE_Z": tiling.tile[1],
        "DEPTH": tiling.depth,
        **{f"REACH_{axis.upper()}": reach for axis, reach in zip(AXES, kernel.reach, strict=True)},
        "WIRES": kernel.wires,
        "X_LINES": len(kernel.delays(0)),
        "EXCHANGED": min(EXCHANGED, max(1, len(kernel.delays(1)) + len(kernel.delays(2)))),
        "SUMS": len(kernel.sums),
        "TALLIES": len(kernel.tallies),
        "PLACES": kernel.places,
        "ITINERARY": kernel.itinerary + 1,
        "PER_STEP": kernel.per_step + 1,
    }
    generated = _probe(kernel, kernel.density) if kernel.density else _filter(kernel)
    return module_text(dtype == np.complex128, definitions, ["formulas.cuh", "filter.cuh"], generated, *loops)


@lru_cache(maxsize=256)
def source(kernel: Kernel, dtype: np.dtype, large: bool = False) -> str:
    """Indices have 32 bits unless the arrays are `large`."""
    loops = "observe.cu" if kernel.density else "sweep.cu"
    return _module(choose_tiling(kernel, dtype), dtype, {"INDEX": "long long" if large else "int"}, loops)


@lru_cache(maxsize=256)
def flock_source(kernel: Kernel, dtype: np.dtype, shared: int = 0) -> str:
    """For the members of an ensemble. A step has room for `shared` amplitudes in shared memory, or none."""
    more: dict[str, int | str] = {"INDEX": "int", "DIMENSION": kernel.dimension, "SHARED": shared}
    loops = "flock_glance.cu" if kernel.density else "flock_steps.cu"
    return _module(Tiling(without_delays(kernel) or kernel, (1, BLOCK), 1), dtype, more, "flock.cuh", loops)


def table_source(formulas: Sequence[Expr]) -> tuple[str, list[Expr]]:
    """A kernel that evaluates formulas over (member, i, j, k), and its leaves.

    Row n of `places` has the start of leaf n in `values`, and its step along each of those axes.
    """
    nodes = list(in_order(formulas))
    name, leaves = names(nodes), {part: n for n, part in enumerate(part for part in nodes if not part.args)}
    lines = [
        "const int row = blockIdx.x, plane = row / rows, member = plane / planes;",
        "const int i = plane - member * planes, j = row - plane * rows;",
        "const int k = blockIdx.y * blockDim.x + threadIdx.x;",
        "if (k >= cells) return;",
        "const auto leaf = [&](const i64 *at) {",
        "    return values[at[0] + at[1] * member + at[2] * i + at[3] * j + at[4] * k];",
        "};",
    ]
    for part in nodes:
        value = (
            _operation(part, [name[a] for a in part.args])
            if part.args
            else f"leaf(places + {5 * leaves[part]})"
        )
        lines.append(f"const double {name[part]} = {value};")
    lines += [
        f"results[((i64){n} * gridDim.x + row) * cells + k] = {name[part]};"
        for n, part in enumerate(formulas)
    ]
    arguments = "double *results, const double *values, const i64 *places, int planes, int rows, int cells"
    head = f'extern "C" __global__ void tabulate({arguments})'
    return module_text(True, {}, ["formulas.cuh"], _function(head, lines)), list(leaves)
