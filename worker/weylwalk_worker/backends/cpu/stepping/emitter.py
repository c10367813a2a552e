"""A kernel as a row function in LLVM's IR. Its one argument is a `records.CALL`.

It splits a row into vectors of real and of imaginary parts, passes over those once for each step, and writes
them back. A delay along z is a shuffle with the vector before; one along y or x is a swap with a delay line.
"""

from collections.abc import Callable
from typing import cast

from llvmlite import ir

from weylwalk.model.formulas.graph import Expr
from weylwalk_worker.backends.cpu.stepping.cell import CellArithmetic
from weylwalk_worker.backends.cpu.stepping.records import CALL
from weylwalk_worker.backends.cpu.stepping.tiling import MAX_LANES, SLIDE
from weylwalk_worker.backends.cpu.stepping.vectors import DOUBLE, FLOAT, INT, LANE, VectorBuilder
from weylwalk_worker.engine.kernel import Delay, Input, Kernel, Number, Read

FUNCTION = "row"


class _Row:
    def __init__(self, module: ir.Module, kernel: Kernel, double: bool, lanes: int) -> None:
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), [INT]), FUNCTION)
        function.args[0].name = "call"
        self.kernel, self.lanes = kernel, lanes
        self.real, self.size = (DOUBLE, 8) if double else (FLOAT, 4)
        self.vector_bytes = lanes * self.size
        self.b = b = VectorBuilder(function.append_basic_block("entry"), lanes)
        b.branch(start := function.append_basic_block("start"))
        b.position_at_end(start)
        self.call = {
            name: b.read(b.offset(function.args[0], n, 8), INT, name)
            for n, name in enumerate(CALL.names or ())
        }

    def work(self, vector: ir.Value) -> ir.Value:
        return self.b.offset(self.call["work"], vector, 2 * self.kernel.wires * self.vector_bytes, "work_at")

    def start(self, step: ir.Value) -> ir.Value:
        """The first vector of the row before a step."""
        return self.b.offset(INT(1), self.b.sub(self.call["depth"], step), SLIDE, "row_start")

    def vectors(self, cells: ir.Value) -> ir.Value:
        return self.b.udiv(cells, INT(self.lanes), name="whole_vectors")

    def _each_vector(
        self, name: str, cells: ir.Value, move: Callable[[ir.Value, ir.Value | None], None]
    ) -> None:
        """Call move(vector, mask) for the whole vectors among `cells`, with no mask, and for what is left."""
        b, whole = self.b, self.vectors(cells)
        with b.loop(name, INT(0), whole) as vector:
            move(vector, None)
        left = b.urem(cells, INT(self.lanes), name="cells_left")
        with b.if_then(b.icmp_signed(">", left, INT(0))):
            move(whole, b.lanes_below(b.add(left, left), 2 * self.lanes))

    def split(self, name: str, pitch: ir.Value, cells: ir.Value, first: ir.Value) -> None:
        b, pairs = self.b, ir.VectorType(self.real, 2 * self.lanes)

        def move(vector: ir.Value, mask: ir.Value | None) -> None:
            source, work = (
                b.offset(self.call[name], vector, 2 * self.vector_bytes),
                self.work(b.add(first, vector)),
            )
            for wire in range(self.kernel.wires):
                address = b.offset(source, wire, pitch)
                both = (
                    b.read(address, pairs, "cells") if mask is None else b.read_masked(address, pairs, mask)
                )
                for part in range(2):
                    half = b.shuffle(both, both, range(part, 2 * self.lanes, 2), "parts")
                    b.write(b.offset(work, 2 * wire + part, self.vector_bytes), half)

        self._each_vector(f"split_{name}", cells, move)

    def join(self, first: ir.Value) -> None:
        b, kind = self.b, self.b.vector(self.real)
        order = [lane + part * self.lanes for lane in range(self.lanes) for part in range(2)]

        def move(vector: ir.Value, mask: ir.Value | None) -> None:
            target, work = (
                b.offset(self.call["target"], vector, 2 * self.vector_bytes),
                self.work(b.add(first, vector)),
            )
            for wire in range(self.kernel.wires):
                parts = (
                    b.read(b.offset(work, 2 * wire + part, self.vector_bytes), kind) for part in range(2)
                )
                # Adding 0 turns −0 into 0. Only the signs of zeros depend on how steps are grouped.
                re, im = (b.fadd(part, kind(0.0)) for part in parts)
                address, both = b.offset(target, wire, self.call["pitch"]), b.shuffle(re, im, order, "cells")
                b.write(address, both) if mask is None else b.write_masked(address, both, mask)

        self._each_vector("join", self.call["count"], move)


class _Pass(CellArithmetic):
    """One step over the row. What does not vary along z is worked out before the loop."""

    def __init__(self, row: _Row, step: ir.Value) -> None:
        super().__init__(row.b, row.kernel, row.real == DOUBLE)
        self.row, self.step = row, step
        b, call, kernel = row.b, row.call, row.kernel
        self.itinerary = b.offset(call["itinerary"], step, 8 * (kernel.itinerary + 1), "itinerary_row")
        self.per_step = b.offset(call["per_step"], step, 8 * (kernel.per_step + 1), "per_step_row")
        # Later steps need fewer of the lead cells.
        needed = b.mul(b.sub(call["depth"], step), INT(kernel.reach[2]), name="lead_needed")
        skipped = b.select(b.icmp_signed("<", needed, call["lead"]), b.sub(call["lead"], needed), INT(0))
        self.begin = self.vector = row.vectors(skipped)
        self.cursors: dict[int, ir.Value] = {}
        self.table_rows: dict[Expr, ir.Value] = {}
        self.carried: dict[Expr, list[ir.Value]] = {}
        self.lines = {part: n for axis in range(2) for n, part in enumerate(kernel.delays(axis))}
        for part in kernel.nodes:
            self._prepare(part)

    def _start(self, place: int, axis: int) -> ir.Value:
        return self.b.add(
            self.b.read(self.b.offset(self.itinerary, 3 * place + axis, 8), INT), self.row.call["ijk"[axis]]
        )

    def _table_row(self, read: Read) -> ir.Value:
        b, call, index = self.b, self.row.call, INT(0)
        for axis in (axis for axis in read.axes if axis < 2):
            length = call[("nx", "ny")[axis]]
            index = b.offset(b.wrapped(self._start(read.place, axis), length), index, length, "table_row")
        start = b.read(b.offset(self.itinerary, 3 * self.kernel.places + read.entry, 8), INT, "table_start")
        index = b.offset(start, index, b.add(call["nz"], INT(MAX_LANES)) if 2 in read.axes else 1)
        return b.offset(call["wide_tables" if read.wide else "tables"], index, self.element(read.wide)[1])

    def _is_reloaded(self, part: Expr) -> bool:
        """Whether it is a delay of an input that the vector before this one is enough for."""
        along_z = (
            isinstance(part.detail, Delay) and part.detail.axis == 2 and part.detail.cells <= self.row.lanes
        )
        return along_z and part.args[0].op == "input"

    def _input_at(self, part: Expr, vector: ir.Value) -> ir.Value:
        wire, which, _ = cast(Input, part.detail)
        work = self.row.work(self.b.add(self.row.start(self.step), vector))
        return self.b.offset(work, 2 * wire + which, self.row.vector_bytes)

    def operand(self, part: Expr, back: int = 0) -> ir.Value:
        """An input is loaded wherever it is used, and so takes no register in between."""
        if part.op != "input":
            return self.values[part]
        address = self._input_at(part, self.b.offset(self.vector, -back))
        return self.b.read(address, self.b.vector(self.row.real), self.names[part])

    def _prepare(self, part: Expr) -> None:
        b, call, detail, name = self.b, self.row.call, part.detail, self.names[part]
        if isinstance(detail, Number):
            element, size = self.element(detail.wide)
            if part.op == "number":
                address = b.offset(call["wide_numbers" if detail.wide else "numbers"], detail.entry, size)
                self.values[part] = b.splat(b.read(address, element), name=name)
            else:
                number = b.read(b.offset(self.per_step, detail.entry, 8), DOUBLE)
                self.values[part] = b.converted(b.splat(number, name=name), element)
        elif isinstance(detail, Read) and 2 not in detail.axes:
            self.values[part] = b.splat(
                b.read(self._table_row(detail), self.element(detail.wide)[0]), name=name
            )
        elif isinstance(detail, Read):
            self.table_rows[part] = self._table_row(detail)
            if detail.place not in self.cursors:
                first = b.offset(self._start(detail.place, 2), self.begin, self.row.lanes)
                self.cursors[detail.place] = b.variable(b.urem(first, call["nz"]), "table_cell")
        elif isinstance(detail, Delay) and self._is_reloaded(part):
            b.write(self._input_at(part.args[0], b.offset(self.begin, -1)), b.vector(self.row.real)(None))
        elif isinstance(detail, Delay) and detail.axis == 2:
            zero = b.vector(self.element(self.kernel.wide[part])[0])(None)
            self.carried[part] = [
                b.variable(zero, "before") for _ in range(-(-detail.cells // self.row.lanes))
            ]
        elif "z" not in part.depends:
            self.compute(part)

    def _delayed(self, part: Expr, delay: Delay, lines: list[ir.Value]) -> ir.Value:
        b, lanes, value, name = self.b, self.row.lanes, self.operand(part.args[0]), self.names[part]
        if delay.axis < 2:
            address = b.offset(lines[delay.axis], self.lines[part], self.row.vector_bytes)
            earlier = b.read(address, value.type, name)
            b.write(address, value)
            return earlier
        slots = self.carried.get(part, [])
        history = [value, *(map(b.load, slots) if slots else [self.operand(part.args[0], back=1)])]
        for slot, newer in zip(slots, history, strict=False):
            b.store(newer, slot)
        first = -delay.cells % lanes
        return b.shuffle(history[-1], history[-2], range(first, first + lanes), name)

    def _cell(self) -> None:
        b, row, call, kernel = self.b, self.row, self.row.call, self.kernel
        position = b.offset(self.vector, self.step, call["vectors"], "line_vector")
        lines = [
            b.offset(call[name], position, len(kernel.delays(axis)) * row.vector_bytes, f"{name}_at")
            for axis, name in enumerate(("x_lines", "y_lines"))
        ]
        results = row.work(b.add(row.start(b.offset(self.step, 1)), self.vector))
        outputs: dict[Expr, list[int]] = {}
        for n, output in enumerate(kernel.outputs):
            outputs.setdefault(output, []).append(n)
        for part in kernel.nodes:
            if isinstance(part.detail, Delay):
                self.values[part] = self._delayed(part, part.detail, lines)
            elif isinstance(part.detail, Read) and part not in self.values:
                element, size = self.element(part.detail.wide)
                address = b.offset(self.table_rows[part], b.load(self.cursors[part.detail.place]), size)
                self.values[part] = b.read(address, b.vector(element), self.names[part])
            elif part not in self.values and part.op != "input":
                self.compute(part)
            for n in outputs.get(part, ()):
                b.write(b.offset(results, n, row.vector_bytes), self.operand(part))
        if kernel.density:
            b.write(b.offset(call["target"], self.vector, 8 * row.lanes), self.values[kernel.density])

    def emit(self, end: ir.Value, fetch: Callable[[], None]) -> None:
        b, call, kernel, lanes = self.b, self.row.call, self.kernel, self.row.lanes
        zero = b.vector(DOUBLE)(None)
        totals = [b.variable(zero, "tally") for _ in kernel.tallies]
        advance = b.urem(INT(lanes), call["nz"]) if self.cursors else None
        with b.loop("vector", self.begin, end) as self.vector:
            fetch()
            self._cell()
            for cursor in self.cursors.values():
                b.store(b.wrapped(b.add(b.load(cursor), advance), call["nz"]), cursor)
            if totals and kernel.outputs:
                own = b.lanes_below(call["count"], lanes, b.sub(b.mul(self.vector, INT(lanes)), call["lead"]))
            for n, (total, part) in enumerate(zip(totals, kernel.tallies, strict=True)):
                # A probe has no lead, and its spare lanes hold zeros.
                value = b.select(own, self.values[part], zero) if kernel.outputs else self.values[part]
                b.store(self.combined(n, b.load(total), value), total)
        with b.if_then(b.icmp_signed("!=", call["target"], INT(0))):
            tallies = b.offset(call["tallies"], self.step, 8 * len(totals), "tallies_row")
            for n, total in enumerate(map(b.load, totals)):
                result = b.read(address := b.offset(tallies, n, 8), DOUBLE)
                for lane in range(lanes):
                    result = self.combined(n, result, b.extract_element(total, LANE(lane)))
                b.write(address, result)


def row_module(kernel: Kernel, double: bool, lanes: int, transient_rows: bool) -> ir.Module:
    module = ir.Module("kernel")
    row = _Row(module, kernel, double, lanes)
    b, call = row.b, row.call
    first = row.vectors(call["lead"])
    end = b.add(first, row.vectors(b.add(call["count"], INT(lanes - 1))), name="end")
    if kernel.reach[2]:
        row.split("prefix", call["prefix_pitch"], call["lead"], row.start(INT(0)))
    row.split("source", call["pitch"], call["count"], b.add(row.start(INT(0)), first))
    # The next row is fetched a little at a time, over all the steps. A line has no next row.
    ahead = b.variable(call["ahead"], "next_row")
    pace = b.udiv(b.add(call["depth"], INT(2 * row.vector_bytes - 1)), call["depth"], name="pace")

    def fetch() -> None:
        address = b.load(ahead)
        for wire in range(kernel.wires if kernel.dimension > 1 else 0):
            b.prefetch(b.offset(address, wire, call["pitch"]), transient_rows)
        b.store(b.add(address, pace), ahead)

    with b.loop("step", INT(0), call["steps"]) as step:
        _Pass(row, step).emit(end, fetch)
    if kernel.outputs:
        with b.if_then(b.icmp_signed("!=", call["target"], INT(0))):
            row.join(b.add(row.start(call["depth"]), first))
    b.ret_void()
    return module
