"""Vector arithmetic and loops in LLVM's IR, with the meanings of `weylwalk.model.formulas.arithmetic`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from llvmlite import ir

from weylwalk.model.formulas.arithmetic import GOLDEN, HASHING, ROUNDS

INT, LANE = ir.IntType(64), ir.IntType(32)
DOUBLE, FLOAT = ir.DoubleType(), ir.FloatType()

_INSTRUCTIONS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg"}
_INTRINSICS = {
    "fma": "fmuladd",
    "exact_fma": "fma",
    "abs": "fabs",
    "sqrt": "sqrt",
    "floor": "floor",
    "rint": "rint",
}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}


def _suffix(kind: ir.VectorType) -> str:
    return f"v{kind.count}f{64 if kind.element == DOUBLE else 32}"


class VectorBuilder(ir.IRBuilder):
    """Addresses are plain integers, in bytes."""

    def __init__(self, block: ir.Block, lanes: int) -> None:
        super().__init__(block)
        self.lanes = lanes

    def vector(self, element: ir.Type) -> ir.VectorType:
        return ir.VectorType(element, self.lanes)

    def invoke_named(self, function: str, result: ir.Type, *arguments: ir.Value, name: str = "") -> ir.Value:
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        declared = self.module.globals.get(function) or ir.Function(self.module, signature, function)
        return self.call(declared, arguments, name=name)

    def offset(
        self, base: ir.Value, index: ir.Value | int, size: ir.Value | int = 1, name: str = "at"
    ) -> ir.Value:
        """base + index·size."""
        if isinstance(index, int) and isinstance(size, int):
            return self.add(base, INT(index * size), name=name) if index * size else base
        index, size = (INT(n) if isinstance(n, int) else n for n in (index, size))
        return self.add(base, self.mul(index, size, name="bytes"), name=name)

    def read(self, address: ir.Value, kind: ir.Type, name: str = "") -> ir.Value:
        return self.load(self.inttoptr(address, kind.as_pointer(), name="pointer"), name=name, align=4)

    def write(self, address: ir.Value, value: ir.Value) -> None:
        self.store(value, self.inttoptr(address, value.type.as_pointer(), name="pointer"), align=4)

    def lanes_below(self, count: ir.Value, lanes: int, first: ir.Value | None = None) -> ir.Value:
        """The mask of the lanes n for which 0 ≤ first + n < count."""
        index = ir.Constant(ir.VectorType(LANE, lanes), list(range(lanes)))
        if first is not None:
            index = self.add(index, self.splat(self.trunc(first, LANE), lanes))
        return self.icmp_unsigned("<", index, self.splat(self.trunc(count, LANE), lanes), name="mask")

    def read_masked(self, address: ir.Value, kind: ir.VectorType, mask: ir.Value) -> ir.Value:
        pointer = self.inttoptr(address, kind.as_pointer())
        return self.invoke_named(
            f"llvm.masked.load.{_suffix(kind)}.p0", kind, pointer, LANE(4), mask, kind(None)
        )

    def write_masked(self, address: ir.Value, value: ir.Value, mask: ir.Value) -> None:
        pointer = self.inttoptr(address, value.type.as_pointer())
        self.invoke_named(
            f"llvm.masked.store.{_suffix(value.type)}.p0", ir.VoidType(), value, pointer, LANE(4), mask
        )

    def prefetch(self, address: ir.Value, transient: bool) -> None:
        """What is `transient` is used once, and need not stay in any cache."""
        pointer = self.inttoptr(address, ir.IntType(8).as_pointer(), name="pointer")
        locality = LANE(0 if transient else 2)
        self.invoke_named("llvm.prefetch.p0", ir.VoidType(), pointer, LANE(0), locality, LANE(1))

    def shuffle(self, a: ir.Value, b: ir.Value, order: Sequence[int], name: str = "") -> ir.Value:
        return self.shuffle_vector(a, b, ir.Constant(ir.VectorType(LANE, len(order)), list(order)), name=name)

    def splat(self, value: ir.Value, lanes: int = 0, name: str = "") -> ir.Value:
        first = self.insert_element(ir.VectorType(value.type, 1)(None), value, LANE(0))
        return self.shuffle(first, first, [0] * (lanes or self.lanes), name)

    def converted(self, value: ir.Value, element: ir.Type, name: str = "") -> ir.Value:
        if value.type.element == element:
            return value
        return (self.fpext if element == DOUBLE else self.fptrunc)(value, self.vector(element), name=name)

    def larger(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self.select(self.fcmp_ordered("<", a, b), b, a)

    def wrapped(self, index: ir.Value, length: ir.Value, name: str = "") -> ir.Value:
        """For an index below twice the length."""
        return self.select(self.icmp_signed("<", index, length), index, self.sub(index, length), name=name)

    def variable(self, initial: ir.Value, name: str) -> ir.Value:
        """A slot that is set here, and that LLVM will keep in a register."""
        with self.goto_block(self.function.entry_basic_block):
            slot = self.alloca(initial.type, name=name)
        self.store(initial, slot)
        return slot

    @contextmanager
    def loop(
        self, name: str, start: ir.Value, stop: ir.Value, step: Callable[[], ir.Value] = lambda: INT(1)
    ) -> Iterator[ir.Value]:
        """`step` is asked for after the body, which may have worked it out."""
        counter = self.variable(start, f"next_{name}")
        test, body, end = (self.append_basic_block(f"{name}.{part}") for part in ("test", "body", "end"))
        self.branch(test)
        self.position_at_end(test)
        index = self.load(counter, name=name)
        self.cbranch(self.icmp_signed("<", index, stop), body, end)
        self.position_at_end(body)
        yield index
        self.store(self.add(index, step()), counter)
        self.branch(test)
        self.position_at_end(end)

    def _hashing(self, op: str, args: Sequence[ir.Value], name: str) -> ir.Value:
        words, doubles = self.vector(INT), self.vector(DOUBLE)
        first, *others = (self.bitcast(arg, words) for arg in args)
        if op == "uniform":
            return self.fmul(self.uitofp(self.lshr(first, words(11)), doubles), doubles(2.0**-53), name=name)
        if op == "word":
            small = self.fcmp_ordered("<", self.operation("abs", args), doubles(2.0**63))
            whole = self.and_(small, self.fcmp_ordered("==", self.operation("floor", args), args[0]))
            return self.bitcast(self.select(whole, self.fptosi(args[0], words), first), doubles, name=name)
        state = self.add(self.xor(first, *others), words(GOLDEN))
        for shift, factor in ROUNDS:
            state = self.mul(self.xor(state, self.lshr(state, words(shift))), words(factor), name="hash")
        return self.bitcast(state, doubles, name=name)

    def operation(self, op: str, args: Sequence[ir.Value], name: str = "") -> ir.Value:
        kind = args[-1].type
        if op in _INSTRUCTIONS:
            return getattr(self, _INSTRUCTIONS[op])(*args, name=name)
        if op in _INTRINSICS:
            return self.invoke_named(f"llvm.{_INTRINSICS[op]}.{_suffix(kind)}", kind, *args, name=name)
        if op in _COMPARISONS:
            return self.select(self.fcmp_ordered(_COMPARISONS[op], *args), kind(1.0), kind(0.0), name=name)
        if op == "where":
            return self.select(self.fcmp_unordered("!=", args[0], kind(0.0)), *args[1:], name=name)
        if op in (*HASHING, "uniform"):
            return self._hashing(op, args, name)
        # The rest are the C library's functions of the same names.
        result = kind(None)
        for lane in map(LANE, range(self.lanes)):
            value = self.invoke_named(op, DOUBLE, *(self.extract_element(arg, lane) for arg in args))
            result = self.insert_element(result, value, lane, name=name)
        return result
