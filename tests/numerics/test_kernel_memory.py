"""A worker that compiles one kernel after another must not grow without end."""

import ctypes
import gc

import pytest

import weylwalk as ww
from weylwalk.client.prepare import prepare
from weylwalk.model.layout import Layout
from weylwalk_worker.backends.cpu.stepping.compiling import compiled
from weylwalk_worker.backends.cuda import runtime
from weylwalk_worker.engine.ring import Frame


class MallocInfo(ctypes.Structure):
    """glibc's `struct mallinfo2`."""

    _fields_ = (("others", ctypes.c_size_t * 7), ("in_use", ctypes.c_size_t), ("free", ctypes.c_size_t * 2))


def heap_bytes():
    """What `malloc` has given out. The size of the process would hide a leak that fills freed memory."""
    mallinfo = getattr(ctypes.CDLL(None), "mallinfo2", None)
    if mallinfo is None:
        pytest.skip("this C library does not report the size of its heap")
    mallinfo.restype = MallocInfo
    gc.collect()
    return mallinfo().in_use


def test_a_cpu_kernel_that_leaves_the_cache_frees_its_memory():
    spec, _ = prepare(ww.point(), {"t": 2, "walk": ww.Coined(), "nonlinearity": 1})
    layout = Layout(spec)
    kernel = Frame(layout, layout.families[0]).step.program.kernel
    compile_uncached = compiled.__wrapped__
    count = 8

    compile_uncached(kernel, spec.dtype)
    before = heap_bytes()
    for _ in range(count):
        compile_uncached(kernel, spec.dtype)
    # LLVM's passes alone hold over 200 KB for each.
    assert (heap_bytes() - before) / count < 30_000


def test_a_gpu_keeps_a_limited_number_of_kernels_loaded(monkeypatch):
    """CuPy compiles a kernel only when it is first launched, so this needs no GPU."""
    cupy = pytest.importorskip("cupy")
    calls = []
    gpu = runtime.CupyRuntime()
    monkeypatch.setattr(runtime, "MAX_KERNELS", 3)
    monkeypatch.setattr(gpu, "synchronize", lambda: calls.append("synchronize"))
    monkeypatch.setattr(cupy, "clear_memo", lambda: calls.append("unload"))

    first = gpu.kernel("// source 0", "step")
    for n in range(3):
        gpu.kernel(f"// source {n}", "step")
    assert gpu.kernel("// source 0", "step") is first
    assert calls == []

    gpu.kernel("// source 3", "step")
    assert gpu.kernel("// source 0", "step") is not first
    assert calls == ["synchronize", "unload"]
