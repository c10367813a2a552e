"""A kernel as a function in LLVM's IR, for a group of members. Its one argument has the fields of `CALL`.

Every value in memory is a vector, with a lane for each member, and the state is (x, y, z, wire, part).
One call passes over a box of cells: a probe reads it, and a sweep takes it through a few steps in place.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import combinations_with_replacement

from llvmlite import ir

from weylwalk.model.formulas.graph import Expr
from weylwalk_worker.backends.cpu.stepping.cell import CellArithmetic
from weylwalk_worker.backends.cpu.stepping.emitter import FUNCTION
from weylwalk_worker.backends.cpu.stepping.vectors import DOUBLE, FLOAT, INT, VectorBuilder
from weylwalk_worker.engine.kernel import KERNEL_AXES, Delay, Input, Kernel, Number, Read

CALL = (
    "function",
    # The ring, and the group's data in the state's precision and in double.
    *("nx", "ny", "nz", "state", "numbers", "wide_numbers", "tables", "wide_tables"),
    # The box, and the ring's cell at which it starts. The first few along each axis only feed the delays.
    *("planes", "rows", "cells", "i", "j", "k", "lead_x", "lead_y", "lead_z"),
    # The first of the rows of the course, and where results go.
    *("itinerary", "per_step", "tallies", "density"),
    # A thread's own memory: for the delay lines, and for the results of lead cells.
    *("x_lines", "y_lines", "dump"),
)
_RING = ("nx", "ny", "nz")


class _Function:
    """The argument, and the loops over the box. `cursors` are cells along z that move on round the ring."""

    def __init__(self, module: ir.Module, double: bool, lanes: int, wires: int) -> None:
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), [INT]), FUNCTION)
        function.args[0].name = "call"
        self.b = b = VectorBuilder(function.append_basic_block("entry"), lanes)
        b.branch(start := function.append_basic_block("start"))
        b.position_at_end(start)
        self.call = {name: b.read(b.offset(function.args[0], n, 8), INT, name) for n, name in enumerate(CALL)}
        self.double, self.real = double, b.vector(DOUBLE if double else FLOAT)
        self.wide_bytes, self.vector_bytes = 8 * lanes, (8 if double else 4) * lanes
        self.cell_bytes = 2 * wires * self.vector_bytes
        self.cursors: list[ir.Value] = []

    def around(self, axis: int, first: ir.Value, cells: ir.Value) -> ir.Value:
        return self.b.urem(self.b.add(first, cells), self.call[_RING[axis]], name="cell")

    def cursor(self, first: ir.Value) -> ir.Value:
        self.cursors.append(self.b.variable(self.b.urem(first, self.call["nz"]), "cursor"))
        return self.cursors[-1]

    def clear(self, address: ir.Value, size: ir.Value) -> None:
        byte = ir.IntType(8)
        pointer = self.b.inttoptr(address, byte.as_pointer())
        self.b.invoke_named("llvm.memset.p0.i64", ir.VoidType(), pointer, byte(0), size, ir.IntType(1)(0))

    @contextmanager
    def runs(self) -> Iterator[tuple[ir.Value, ir.Value]]:
        """The first cell and the length of each piece of a row in which no cursor wraps or lead ends."""
        b, call = self.b, self.call
        with b.loop("run", INT(0), call["cells"], step=lambda: length) as first:
            end = b.select(b.icmp_signed("<", first, call["lead_z"]), call["lead_z"], call["cells"])
            length = b.sub(end, first)
            for room in (b.sub(call["nz"], b.load(cursor)) for cursor in self.cursors):
                length = b.select(b.icmp_signed("<", room, length), room, length, name="length")
            yield first, length
            for cursor in self.cursors:
                b.store(b.wrapped(b.add(b.load(cursor), length), call["nz"]), cursor)


class _Stage(CellArithmetic):
    """The kernel for one row of the course. Each value is worked out in the outermost loop that it can be."""

    def __init__(self, f: _Function, kernel: Kernel, index: int, depth: int) -> None:
        super().__init__(f.b, kernel, f.double)
        self.f, b = f, f.b
        self._itinerary = b.offset(f.call["itinerary"], index, 8 * (kernel.itinerary + 1), "itinerary_row")
        self._lines = {
            part: n * depth + index for axis in range(2) for n, part in enumerate(kernel.delays(axis))
        }
        self._tables: dict[Expr, tuple[ir.Value, ir.Value]] = {}
        self._carried: dict[Expr, list[ir.Value]] = {}
        for part in kernel.nodes:
            if isinstance(number := part.detail, Number) and part.op == "number":
                self._load(part, f.call["wide_numbers" if number.wide else "numbers"], number.entry)
            elif isinstance(number, Number):
                address = b.offset(
                    f.call["per_step"], index * (kernel.per_step + 1) + number.entry, f.wide_bytes
                )
                self.values[part] = b.converted(
                    b.read(address, b.vector(DOUBLE)), self.element(number.wide)[0]
                )

    def _at(self, part: Expr, base: ir.Value, index: ir.Value | int) -> ir.Value:
        return self.b.offset(base, index, self.b.lanes * self.element(self.kernel.wide[part])[1])

    def _load(self, part: Expr, base: ir.Value, index: ir.Value | int) -> None:
        kind = self.b.vector(self.element(self.kernel.wide[part])[0])
        self.values[part] = self.b.read(self._at(part, base, index), kind, self.names[part])

    def _column(self, column: int) -> ir.Value:
        return self.b.read(self.b.offset(self._itinerary, column, 8), INT)

    def begin_row(self, cell: tuple[ir.Value, ...]) -> None:
        """`cell` is where the row starts, as the tables count."""
        b, f, cursors = self.b, self.f, dict[int, ir.Value]()
        for part in self.kernel.nodes:
            if isinstance(read := part.detail, Read):
                index = INT(0)
                for axis in read.axes:
                    start = self._column(3 * read.place + axis)
                    if axis == 2 and read.place not in cursors:
                        cursors[read.place] = f.cursor(b.add(start, cell[2]))
                    own = INT(0) if axis == 2 else f.around(axis, start, cell[axis])
                    index = b.offset(own, index, f.call[_RING[axis]], "table_row")
                index = b.add(index, self._column(3 * self.kernel.places + read.entry))
                row = self._at(part, f.call["wide_tables" if read.wide else "tables"], index)
                if 2 in read.axes:
                    self._tables[part] = row, cursors[read.place]
                else:
                    self._load(part, row, 0)
            elif isinstance(part.detail, Delay) and part.detail.axis == 2:
                self._carried[part] = [b.variable(f.real(None), "before") for _ in range(part.detail.cells)]
            elif "z" not in part.depends and part not in self.values:
                self.compute(part)

    def begin_run(self) -> None:
        self._runs = {part: self._at(part, row, self.b.load(at)) for part, (row, at) in self._tables.items()}

    def _delayed(self, part: Expr, delay: Delay, lines: list[ir.Value]) -> ir.Value:
        b, value = self.b, self.values[part.args[0]]
        if delay.axis < 2:
            address = b.offset(lines[delay.axis], self._lines[part], self.f.vector_bytes)
            earlier = b.read(address, value.type, self.names[part])
            b.write(address, value)
            return earlier
        history = [value, *map(b.load, self._carried[part])]
        for slot, newer in zip(self._carried[part], history, strict=False):
            b.store(newer, slot)
        return history[-1]

    def cell(
        self, n: ir.Value, inputs: list[ir.Value], lines: list[ir.Value], totals: list[ir.Value]
    ) -> None:
        """At cell n of the run."""
        for part in self.kernel.nodes:
            if isinstance(part.detail, Input):
                self.values[part] = inputs[2 * part.detail.wire + part.detail.part]
            elif isinstance(part.detail, Delay):
                self.values[part] = self._delayed(part, part.detail, lines)
            elif part in self._runs:
                self._load(part, self._runs[part], n)
            elif part not in self.values:
                self.compute(part)
        for tally, (total, part) in enumerate(zip(totals, self.kernel.tallies, strict=False)):
            self.b.store(self.combined(tally, self.b.load(total), self.values[part]), total)


@contextmanager
def _totals(f: _Function, address: ir.Value, count: int) -> Iterator[list[ir.Value]]:
    """Vectors of doubles in memory, held in registers meanwhile."""
    b, places = f.b, [f.b.offset(address, n, f.wide_bytes) for n in range(count)]
    totals = [b.variable(b.read(place, b.vector(DOUBLE)), "tally") for place in places]
    yield totals
    for place, total in zip(places, totals, strict=True):
        b.write(place, b.load(total))


def _each_run(
    f: _Function, stages: list[_Stage], body: Callable[[list[ir.Value], ir.Value, ir.Value], None]
) -> None:
    """Call body(the run's first cell in the box, its length, its address in the state)."""
    b, call, kernel = f.b, f.call, stages[0].kernel
    line_bytes = [len(kernel.delays(axis)) * len(stages) * f.vector_bytes for axis in range(2)]
    f.clear(call["x_lines"], b.mul(b.mul(call["rows"], call["cells"]), INT(line_bytes[0])))
    with b.loop("plane", INT(0), call["planes"]) as i:
        f.clear(call["y_lines"], b.mul(call["cells"], INT(line_bytes[1])))
        with b.loop("row", INT(0), call["rows"]) as j:
            ring = [
                f.around(axis, call["ij"[axis]], n) if axis in KERNEL_AXES[kernel.dimension] else INT(0)
                for axis, n in enumerate((i, j))
            ]
            row, here = b.mul(b.offset(ring[1], ring[0], call["ny"]), call["nz"]), f.cursor(call["k"])
            for stage in stages:
                stage.begin_row((i, j, INT(0)) if kernel.density else (*ring, call["k"]))
            with f.runs() as (k, length):
                for stage in stages:
                    stage.begin_run()
                body(
                    [i, j, k],
                    length,
                    b.offset(call["state"], b.add(row, b.load(here)), f.cell_bytes, "run_at"),
                )


def _inputs(f: _Function, kernel: Kernel, run: ir.Value, n: ir.Value) -> list[ir.Value]:
    cell = f.b.offset(run, n, f.cell_bytes)
    return [
        f.b.read(f.b.offset(cell, part, f.vector_bytes), f.real, "psi") for part in range(2 * kernel.wires)
    ]


def _sweep(f: _Function, kernel: Kernel, depth: int) -> None:
    b, call, stages = f.b, f.call, [_Stage(f, kernel, index, depth) for index in range(depth)]

    def body(cell: list[ir.Value], length: ir.Value, run: ir.Value) -> None:
        x, y, z = (b.icmp_signed(">=", n, call[f"lead_{axis}"]) for n, axis in zip(cell, "xyz", strict=True))
        own = b.and_(b.and_(x, y), z, name="own")
        target, pitch = b.select(own, run, call["dump"]), b.select(own, INT(f.cell_bytes), INT(0))
        positions = b.offset(cell[2], cell[1], call["cells"]), cell[2]
        tallies = b.select(own, call["tallies"], call["dump"])
        with _totals(f, tallies, len(kernel.tallies)) as totals, b.loop("cell", INT(0), length) as n:
            psi, results = _inputs(f, kernel, run, n), b.offset(target, n, pitch)
            lines = [
                b.offset(call[name], b.add(first, n), len(kernel.delays(axis)) * depth * f.vector_bytes)
                for axis, (name, first) in enumerate(zip(("x_lines", "y_lines"), positions, strict=True))
            ]
            for stage in stages:
                stage.cell(n, psi, lines, totals)
                psi = [stage.values[output] for output in kernel.outputs]
            for part, value in enumerate(psi):
                b.write(b.offset(results, part, f.vector_bytes), value)

    _each_run(f, stages, body)


def _as_vector(b: VectorBuilder, index: ir.Value) -> ir.Value:
    return b.splat(b.sitofp(index, DOUBLE), name="index")


def _density_at(f: _Function, i: ir.Value, j: ir.Value, k: ir.Value) -> ir.Value:
    b, call = f.b, f.call
    return b.offset(call["density"], b.offset(k, b.offset(j, i, call["rows"]), call["cells"]), f.wide_bytes)


def _probe(f: _Function, kernel: Kernel, density: Expr) -> None:
    """One pass for the sums and the means. A second, over the density, keeps narrow widths exact."""
    b, call, axes, stage = f.b, f.call, KERNEL_AXES[kernel.dimension], _Stage(f, kernel, 0, 1)
    doubles, count = b.vector(DOUBLE), len(kernel.tallies)
    norm, *firsts = (b.variable(doubles(None), "moment") for _ in range(1 + len(axes)))

    def add(total: ir.Value, a: ir.Value, c: ir.Value) -> None:
        b.store(b.operation("fma", [a, c, b.load(total)]), total)

    def body(cell: list[ir.Value], length: ir.Value, run: ir.Value) -> None:
        target, along = _density_at(f, *cell), b.variable(_as_vector(b, cell[2]), "along")
        with _totals(f, call["tallies"], count) as totals, b.loop("cell", INT(0), length) as n:
            stage.cell(n, _inputs(f, kernel, run, n), [], totals)
            b.write(b.offset(target, n, f.wide_bytes), p := stage.values[density])
            b.store(b.fadd(b.load(norm), p), norm)
            for first, axis in zip(firsts, axes, strict=True):
                add(first, p, b.load(along) if axis == 2 else _as_vector(b, cell[axis]))
            b.store(b.fadd(b.load(along), doubles(1.0)), along)

    _each_run(f, [stage], body)
    total = b.operation("where", [b.load(norm), b.load(norm), doubles(1.0)])
    means = {
        axis: b.fdiv(b.load(first), total, name="mean") for axis, first in zip(axes, firsts, strict=True)
    }
    seconds = {pair: b.variable(doubles(None), "moment") for pair in combinations_with_replacement(axes, 2)}
    with (
        b.loop("plane", INT(0), call["planes"]) as i,
        b.loop("row", INT(0), call["rows"]) as j,
        b.loop("cell", INT(0), call["cells"]) as k,
    ):
        p = b.read(_density_at(f, i, j, k), doubles, "density")
        away = {axis: b.fsub(_as_vector(b, (i, j, k)[axis]), mean) for axis, mean in means.items()}
        for (a, c), second in seconds.items():
            add(second, b.fmul(p, away[a]), away[c])
    for n, value in enumerate([*means.values(), *map(b.load, seconds.values())], count):
        b.write(b.offset(call["tallies"], n, f.wide_bytes), value)


def group_module(kernel: Kernel, double: bool, lanes: int, wires: int, depth: int) -> ir.Module:
    """The state has `wires`, of which a probe reads the first few. A sweep takes `depth` steps."""
    module = ir.Module("kernel")
    f = _Function(module, double, lanes, wires)
    _probe(f, kernel, kernel.density) if kernel.density else _sweep(f, kernel, depth)
    f.b.ret_void()
    return module
