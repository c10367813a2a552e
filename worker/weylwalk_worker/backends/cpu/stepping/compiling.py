"""Compiling row functions for this processor. It is so quick that nothing is kept on disk."""

import threading
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from llvmlite import binding as llvm
from llvmlite import ir

from weylwalk_worker.backends.cpu.stepping.emitter import FUNCTION, row_module
from weylwalk_worker.engine.kernel import Kernel
from weylwalk_worker.engine.listing import listing

_HUGE = 6000
"""With more nodes than this, LLVM's careful code generation would take minutes."""
_TRANSIENT_ROWS = ("znver5",)
"""The processors that were measured to step faster when the next row is fetched with a non-temporal hint."""
_lock = threading.Lock()


@cache
def _features() -> llvm.FeatureMap:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_features()


def _vector_bytes() -> int:
    return 64 if _features().get("avx512f") else 32 if _features().get("avx") else 16


def lanes_for(dtype: np.dtype) -> int:
    """The cells in a vector."""
    return 2 * _vector_bytes() // dtype.itemsize


def _row_module(kernel: Kernel, dtype: np.dtype) -> ir.Module:
    transient_rows = llvm.get_host_cpu_name() in _TRANSIENT_ROWS
    return row_module(kernel, dtype == np.complex128, lanes_for(dtype), transient_rows)


def listed(kernel: Kernel, built: ir.Module) -> str:
    """The program as comments, and then the IR as LLVM prints it, which is easier to read than as built."""
    comments = "".join(f"; {line}\n" for line in ("One step, at one cell:", "", *listing(kernel), ""))
    with _lock, llvm.create_context() as context, llvm.parse_assembly(str(built), context) as module:
        return comments + str(module)


def listed_source(kernel: Kernel, dtype: np.dtype) -> str:
    return listed(kernel, _row_module(kernel, dtype))


@dataclass(frozen=True)
class RowFunction:
    """The code lasts as long as the `engine` does."""

    address: int
    engine: llvm.ExecutionEngine


class _PassManager(llvm.ModulePassManager):
    """A pass manager that frees its passes, about 0.3 MB, when it is closed.

    In llvmlite 0.50, `ModulePassManager` inherits an empty `_dispose` ahead of the one that does that.
    """

    @classmethod
    def default_of(cls, builder: llvm.PassBuilder) -> "_PassManager":
        """Take over the builder's standard pipeline of optimisations."""
        original = builder.getModulePassManager()
        pointer = original._ptr
        original.detach()
        return cls(pointer)

    def _dispose(self) -> None:
        llvm.NewPassManager._dispose(self)


@lru_cache(maxsize=256)
def compiled(kernel: Kernel, dtype: np.dtype) -> RowFunction:
    return compile_module(_row_module(kernel, dtype), kernel)


def compile_module(built: ir.Module, kernel: Kernel) -> RowFunction:
    text, level = str(built), 2 * (len(kernel.nodes) < _HUGE)
    with _lock:
        target = llvm.Target.from_triple(llvm.get_process_triple())
        machine = target.create_target_machine(
            llvm.get_host_cpu_name(), _features().flatten(), opt=level, jit=True
        )
        module = llvm.parse_assembly(text)
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        options = llvm.create_pipeline_tuning_options(speed_level=level)
        options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
        builder = llvm.create_pass_builder(machine, options)
        with _PassManager.default_of(builder) as passes:
            passes.run(module, builder)
        engine = llvm.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        return RowFunction(engine.get_function_address(FUNCTION), engine)
