"""The arithmetic of one cell of a kernel, as vectors in LLVM's IR."""

from llvmlite import ir

from weylwalk.model.formulas.graph import Expr, in_order
from weylwalk_worker.backends.cpu.stepping.series import trigonometric
from weylwalk_worker.backends.cpu.stepping.vectors import DOUBLE, FLOAT, VectorBuilder
from weylwalk_worker.engine.kernel import Kernel
from weylwalk_worker.engine.listing import names


class CellArithmetic:
    """A subclass puts the kernel's leaves and delays into `values`."""

    def __init__(self, builder: VectorBuilder, kernel: Kernel, double: bool) -> None:
        self.b, self.kernel, self.double = builder, kernel, double
        self.names, self.values = names(kernel.nodes), dict[Expr, ir.Value]()

    def element(self, wide: bool) -> tuple[ir.Type, int]:
        """The type of a lane, and its bytes."""
        return (DOUBLE, 8) if wide or self.double else (FLOAT, 4)

    def operand(self, part: Expr) -> ir.Value:
        return self.values[part]

    def compute(self, part: Expr) -> None:
        b, name = self.b, self.names.get(part, "term")
        if part.literal is not None:
            self.values[part] = b.vector(DOUBLE)(part.literal)
        elif part.op in ("narrow", "widen"):
            self.values[part] = b.converted(
                self.operand(part.args[0]), self.element(part.op == "widen")[0], name
            )
        elif part.op in ("sin", "cos"):
            series = trigonometric(part.op, part.args[0])
            for term in in_order([series], stop=self.values.__contains__):
                if term not in self.values:
                    self.compute(term)
            self.values[part] = self.values[series]
        else:
            self.values[part] = b.operation(part.op, list(map(self.operand, part.args)), name)

    def combined(self, tally: int, a: ir.Value, c: ir.Value) -> ir.Value:
        return self.b.fadd(a, c) if tally < len(self.kernel.sums) else self.b.larger(a, c)
