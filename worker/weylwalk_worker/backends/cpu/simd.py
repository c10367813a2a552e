"""A 64-byte vector type for Numba.

LLVM will not vectorise loops that update several rows in place, so the kernels say what they mean. LLVM
then splits each vector to suit the processor. Addresses are plain integers, in bytes; `like` is any
number of the wanted precision. Complex numbers are interleaved, as NumPy stores them.
"""

import hashlib
import operator
import platform
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import carray, njit, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, models, overload, register_model

from weylwalk_worker.backends.cpu.kernel_cache import cache_if_possible

F = TypeVar("F", bound=Callable[..., object])

BYTES = 64
_I32 = ir.IntType(32)

Lanes = Any
"""A `Vector` inside a kernel. It exists only for Numba, so Python has no type for it."""
Values = Sequence[ir.Value]
Definition = tuple[Signature, Callable[..., ir.Value]]
"""What an intrinsic returns: its types, and the function that emits its code."""
Record = Any
"""One element of a structured array, whose fields Numba gives as attributes."""

_SOURCES = hashlib.sha256(
    b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.rglob("*.py"))))
).hexdigest()


def kernel(function: F) -> F:
    """Compiled by Numba, and kept on disk if there is room.

    Numba notices only changes to the function's own file. It names its cache after the function, so that name
    takes a digest of every file that a kernel can call into.
    """
    function.__qualname__ += f"_{_SOURCES[:12]}"
    compiled = njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    cache_if_possible(compiled)
    return compiled


def helper(function: F) -> F:
    """Only for kernels to call. With no way in from Python, it compiles sooner.

    Its sums may be taken in any fixed order, so that they are vectorised.
    """
    return njit(error_model="numpy", fastmath={"reassoc"}, no_cpython_wrapper=True, no_cfunc_wrapper=True)(
        function
    )


class Vector(types.Type):
    def __init__(self, element: types.Float) -> None:
        self.element, self.lanes = element, BYTES * 8 // element.bitwidth
        super().__init__(f"Vector({element})")

    @property
    def llvm(self) -> ir.VectorType:
        return ir.VectorType(ir.DoubleType() if self.lanes == 8 else ir.FloatType(), self.lanes)

    @property
    def suffix(self) -> str:
        return f"v{self.lanes}f{self.element.bitwidth}"


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: object, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def _call(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _shuffle(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, order: list[int]) -> ir.Value:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_I32, len(order)), order))


def _broadcast(builder: ir.IRBuilder, value: ir.Value, lanes: int) -> ir.Value:
    vector = builder.insert_element(ir.Constant(ir.VectorType(value.type, lanes), None), value, _I32(0))
    return _shuffle(builder, vector, vector, [0] * lanes)


def _mask(builder: ir.IRBuilder, count: ir.Value, lanes: int) -> ir.Value:
    index = ir.Constant(ir.VectorType(count.type, lanes), list(range(lanes)))
    return builder.icmp_signed("<", index, _broadcast(builder, count, lanes))


def _read(builder: ir.IRBuilder, address: ir.Value, kind: ir.Type) -> ir.Value:
    return builder.load(builder.inttoptr(address, kind.as_pointer()), align=4)


def _write_first(
    builder: ir.IRBuilder, address: ir.Value, value: ir.Value, count: ir.Value, element: types.Float
) -> None:
    lanes, pointer = value.type.count, builder.inttoptr(address, value.type.as_pointer())
    name = f"llvm.masked.store.v{lanes}f{element.bitwidth}.p0"
    _call(builder, name, ir.VoidType(), value, pointer, _I32(4), _mask(builder, count, lanes))


@intrinsic
def load(_: object, address: types.Type, like: types.Type) -> Definition:
    vector = Vector(like)
    return vector(types.int64, like), lambda c, builder, s, args: _read(builder, args[0], vector.llvm)


@intrinsic
def load_real(_: object, address: types.Type, index: types.Type, like: types.Type) -> Definition:
    """The real number `index` of those at `address`, in every lane."""
    vector = Vector(like)

    def emit(c: BaseContext, builder: ir.IRBuilder, s: Signature, args: Values) -> ir.Value:
        at = builder.add(args[0], builder.mul(args[1], args[1].type(like.bitwidth // 8)))
        return _broadcast(builder, _read(builder, at, vector.llvm.element), vector.lanes)

    return vector(types.int64, types.int64, like), emit


@intrinsic
def load_complex(_: object, address: types.Type, like: types.Type) -> Definition:
    """One complex number, in every pair of lanes."""
    vector = Vector(like)

    def emit(c: BaseContext, builder: ir.IRBuilder, s: Signature, args: Values) -> ir.Value:
        pair = _read(builder, args[0], ir.VectorType(vector.llvm.element, 2))
        return _shuffle(builder, pair, pair, [0, 1] * (vector.lanes // 2))

    return vector(types.int64, like), emit


@intrinsic
def store(_: object, address: types.Type, value: types.Type) -> Definition:
    def emit(c: BaseContext, builder: ir.IRBuilder, s: Signature, args: Values) -> None:
        builder.store(args[1], builder.inttoptr(args[0], value.llvm.as_pointer()), align=4)

    return types.none(types.int64, value), emit


@intrinsic
def store_first(_: object, address: types.Type, value: types.Type, count: types.Type) -> Definition:
    """Store the first `count` lanes, and leave the memory after them untouched."""

    def emit(c: BaseContext, builder: ir.IRBuilder, s: Signature, args: Values) -> None:
        _write_first(builder, args[0], args[1], args[2], value.element)

    return types.none(types.int64, value, types.int64), emit


@intrinsic
def first(_: object, value: types.Type, count: types.Type, other: types.Type) -> Definition:
    """The first `count` lanes of `value`, and the rest from `other`."""

    def emit(c: BaseContext, builder: ir.IRBuilder, s: Signature, args: Values) -> ir.Value:
        return builder.select(_mask(builder, args[1], value.lanes), args[0], args[2])

    return value(value, types.int64, other), emit


@intrinsic
def pair(_: object, real: types.Type, imaginary: types.Type, like: types.Type) -> Definition:
    """`real` in the even lanes and `imaginary` in the odd ones."""
    vector = Vector(like)

    def emit(c: BaseContext, builder: ir.IRBuilder, s: Signature, args: Values) -> ir.Value:
        a, b = (_broadcast(builder, value, vector.lanes) for value in args[:2])
        return _shuffle(builder, a, b, [0, vector.lanes] * (vector.lanes // 2))

    return vector(like, like, like), emit


@intrinsic
def splat(_: object, value: types.Type, like: types.Type) -> Definition:
    vector = Vector(like)
    return vector(like, like), lambda c, builder, s, args: _broadcast(builder, args[0], vector.lanes)


def _permutation(order: Callable[[int], int]) -> Callable[..., Lanes]:
    @intrinsic
    def permute(_: object, value: types.Type) -> Definition:
        lanes = [order(i) for i in range(value.lanes)]
        return value(value), lambda c, builder, s, args: _shuffle(builder, args[0], args[0], lanes)

    return permute


swap = _permutation(lambda i: i ^ 1)
reals = _permutation(lambda i: i & ~1)
imaginaries = _permutation(lambda i: i | 1)


@intrinsic
def delay(_: object, before: types.Type, value: types.Type) -> Definition:
    """`value` moved up by one complex number, with the last one of `before` in front."""
    lanes = list(range(value.lanes - 2, 2 * value.lanes - 2))
    return value(before, value), lambda c, builder, s, args: _shuffle(builder, args[0], args[1], lanes)


@intrinsic
def load_wide(_: object, address: types.Type, like: types.Type) -> Definition:
    """Eight numbers of either precision, as doubles."""
    wide, narrow = Vector(types.float64), ir.VectorType(Vector(like).llvm.element, 8)

    def emit(c: BaseContext, builder: ir.IRBuilder, s: Signature, args: Values) -> ir.Value:
        value = _read(builder, args[0], narrow)
        return value if like == types.float64 else builder.fpext(value, wide.llvm)

    return wide(types.int64, like), emit


@intrinsic
def load_first_wide(_: object, address: types.Type, count: types.Type, like: types.Type) -> Definition:
    """`load_wide` of only `count` numbers, and zeros after them."""
    wide, narrow = Vector(types.float64), ir.VectorType(Vector(like).llvm.element, 8)

    def emit(c: BaseContext, builder: ir.IRBuilder, s: Signature, args: Values) -> ir.Value:
        pointer, mask = builder.inttoptr(args[0], narrow.as_pointer()), _mask(builder, args[1], 8)
        name = f"llvm.masked.load.v8f{like.bitwidth}.p0"
        value = _call(builder, name, narrow, pointer, _I32(4), mask, ir.Constant(narrow, None))
        return value if like == types.float64 else builder.fpext(value, wide.llvm)

    return wide(types.int64, types.int64, like), emit


@intrinsic
def store_first_narrow(
    _: object, address: types.Type, value: types.Type, count: types.Type, like: types.Type
) -> Definition:
    """The reverse of `load_first_wide`."""
    narrow = ir.VectorType(Vector(like).llvm.element, 8)

    def emit(c: BaseContext, builder: ir.IRBuilder, s: Signature, args: Values) -> None:
        rounded = args[1] if like == types.float64 else builder.fptrunc(args[1], narrow)
        _write_first(builder, args[0], rounded, args[2], like)

    return types.none(types.int64, value, types.int64, like), emit


@intrinsic
def move_complex(
    _: object, target: types.Type, source: types.Type, target_like: types.Type, source_like: types.Type
) -> Definition:
    """Copy one complex number, from one precision to another."""
    before, after = (ir.VectorType(Vector(like).llvm.element, 2) for like in (source_like, target_like))

    def emit(c: BaseContext, builder: ir.IRBuilder, s: Signature, args: Values) -> None:
        value = _read(builder, args[1], before)
        if before != after:
            value = (builder.fpext if target_like == types.float64 else builder.fptrunc)(value, after)
        builder.store(value, builder.inttoptr(args[0], after.as_pointer()), align=4)

    return types.none(types.int64, types.int64, target_like, source_like), emit


@intrinsic
def load_doubled(_: object, address: types.Type) -> Definition:
    """Four doubles, each in both lanes of a pair."""

    def emit(c: BaseContext, builder: ir.IRBuilder, s: Signature, args: Values) -> ir.Value:
        value = _read(builder, args[0], ir.VectorType(ir.DoubleType(), 4))
        return _shuffle(builder, value, value, [0, 0, 1, 1, 2, 2, 3, 3])

    return Vector(types.float64)(types.int64), emit


@intrinsic
def total(_: object, value: types.Type, start: types.Type) -> Definition:
    """The sum of the even lanes if `start` is 0, or of the odd ones if it is 1."""

    def emit(c: BaseContext, builder: ir.IRBuilder, s: Signature, args: Values) -> ir.Value:
        result = value.llvm.element(0)
        for lane in range(0, value.lanes, 2):
            result = builder.fadd(result, builder.extract_element(args[0], builder.add(args[1], _I32(lane))))
        return result

    return value.element(value, types.int32), emit


@intrinsic
def fma(_: object, a: types.Type, b: types.Type, c: object) -> Definition:
    return a(a, b, c), lambda x, builder, s, args: _call(builder, f"llvm.fmuladd.{a.suffix}", a.llvm, *args)


def _function(name: str) -> Callable[..., Lanes]:
    @intrinsic
    def apply(_: object, a: types.Type) -> Definition:
        return a(a), lambda c, builder, s, args: _call(builder, f"llvm.{name}.{a.suffix}", a.llvm, *args)

    return apply


sqrt = _function("sqrt")
rint = _function("rint")


def _define(operation: Callable[..., object], instruction: str) -> None:
    @intrinsic
    def apply(_: object, a: types.Type, b: types.Type) -> Definition:
        return a(a, b), lambda c, builder, s, args: getattr(builder, instruction)(*args)

    @overload(operation)
    def _(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202  (Numba compares annotations)
        return (lambda a, b: apply(a, b)) if isinstance(a, Vector) and a == b else None


for _operation in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _define(*_operation)


@intrinsic
def prefetch(_: object, address: types.Type) -> Definition:
    def emit(c: BaseContext, builder: ir.IRBuilder, s: Signature, args: Values) -> None:
        pointer = builder.inttoptr(args[0], ir.IntType(8).as_pointer())
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, _I32(0), _I32(2), _I32(1))

    return types.none(types.int64), emit


@intrinsic
def exchange_mode(_: object, mode: types.Type) -> Definition:
    """Set this thread's floating-point mode on x86, and return the one before."""

    def emit(c: BaseContext, builder: ir.IRBuilder, s: Signature, args: Values) -> ir.Value:
        if platform.machine().lower() not in ("x86_64", "amd64"):
            return args[0]
        slot = cgutils.alloca_once(builder, _I32)
        pointer = builder.bitcast(slot, ir.IntType(8).as_pointer())
        _call(builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), pointer)
        before = builder.load(slot)
        builder.store(args[0], slot)
        _call(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), pointer)
        return before

    return types.int32(types.int32), emit


@intrinsic
def _pointer(_: object, address: types.Type) -> Definition:
    kind = types.CPointer(types.float64)
    return kind(types.int64), lambda c, builder, s, args: builder.inttoptr(args[0], c.get_value_type(kind))


@helper
def doubles_at(address: int, count: int) -> np.ndarray:
    return carray(_pointer(address), count)


@intrinsic
def copy(_: object, target: types.Type, source: types.Type, size: types.Type) -> Definition:
    def emit(c: BaseContext, builder: ir.IRBuilder, s: Signature, args: Values) -> None:
        pointers = (builder.inttoptr(address, cgutils.voidptr_t) for address in args[:2])
        cgutils.raw_memcpy(builder, *pointers, args[2], 1)

    return types.none(types.int64, types.int64, types.int64), emit


@intrinsic
def clear(_: object, target: types.Type, size: types.Type) -> Definition:
    def emit(c: BaseContext, builder: ir.IRBuilder, s: Signature, args: Values) -> None:
        cgutils.memset(builder, builder.inttoptr(args[0], cgutils.voidptr_t), args[1], 0)

    return types.none(types.int64, types.int64), emit


@intrinsic
def call_row(_: object, function: types.Type, argument: types.Type) -> Definition:
    """Call the code at an address, which takes one integer."""

    def emit(c: BaseContext, builder: ir.IRBuilder, s: Signature, args: Values) -> None:
        signature = ir.FunctionType(ir.VoidType(), [args[1].type])
        builder.call(builder.inttoptr(args[0], signature.as_pointer()), args[1:])

    return types.none(types.int64, types.int64), emit


@helper
def address(array: np.ndarray) -> int:
    return np.int64(array.ctypes.data)  # type: ignore[return-value]  # To Numba it is the same.


FLUSH_TO_ZERO = 0x9FC0
"""The mode that treats subnormal numbers as 0. A walk's tails are full of them, and x86 traps on each."""


@kernel
def times(a: Lanes, b: Lanes, signs: Lanes) -> Lanes:
    """The complex product, where `signs` is pair(−1, 1)."""
    return fma(swap(a), imaginaries(b) * signs, a * reals(b))
