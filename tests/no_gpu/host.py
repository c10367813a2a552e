"""A runtime that runs the CUDA back end's own sources and launches on the host."""

import ctypes
import hashlib
import os
import re
import subprocess
from functools import cache
from pathlib import Path

import numpy as np

from no_gpu.arrays import FFT, XP, OnDevice
from weylwalk.support.paths import cache_directory
from weylwalk_worker.backends.cuda.sources import KERNELS

HERE = Path(__file__).parent
PROBLEMS = {1000: "the number of arguments is wrong", 2000: "not all threads reach the same barrier"}


def kernel_names(source):
    return re.findall(r"__global__ void (?:__launch_bounds__\(.*?\)\s+)?(\w+)", source)


def all_kernels():
    """Those of the files, and the one that is wholly generated."""
    return {"tabulate", *(name for path in KERNELS.iterdir() for name in kernel_names(path.read_text()))}


def _compiled(path, text, *flags):
    """Fibers switch stacks, which the two guards would object to."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary = path.with_name(f"{path.name}.{os.getpid()}")
        usual = ["-std=c++20", "-O1", "-fcf-protection=none", "-U_FORTIFY_SOURCE", "-w", "-pipe"]
        (source := temporary.with_name(f"{temporary.name}.source")).write_text(text)
        subprocess.run(["g++", *usual, *flags, source, "-o", temporary], check=True)
        source.unlink()
        temporary.replace(path)
    return path


def _place(*what):
    return cache_directory() / "host" / hashlib.sha256(repr(what).encode()).hexdigest()[:20]


def built(text, *flags):
    """The path of what g++ makes of `text`."""
    return _compiled(_place(text, flags), text, *flags, "-x", "c++")


def built_with_shim(source, *flags, after=""):
    """Most of a kernel's compilation would go on the shim, so that is precompiled."""
    shim = (HERE / "shim.hpp").read_text()
    folder = _place(shim, flags)
    _compiled(folder / "shim.hpp.gch", shim, *flags, "-x", "c++-header")
    exports = [f"EXPORT({name})" for name in kernel_names(source)]
    return built(
        "\n".join(['#include "shim.hpp"', source, *exports, after]), *flags, f"-I{folder}", f"-I{HERE}"
    )


@cache
def _library(source):
    return ctypes.CDLL(str(built_with_shim(source, "-shared", "-fPIC")))


def kinds_of(arguments):
    """Such as "p8i4f8": a pointer, a 32-bit integer and a double. A null pointer is a uint64."""
    assert all(isinstance(a, OnDevice | np.generic) for a in arguments), "a host array was given to a kernel"
    return "".join(
        "p8" if isinstance(a, OnDevice) else f"{a.dtype.kind.replace('u', 'p')}{a.itemsize}"
        for a in arguments
    ).encode()


def require_launched(name, problem):
    assert not problem, f"{name}: {PROBLEMS.get(problem, f'argument {problem} does not match the signature')}"


class HostRuntime:
    """`edit` changes the source of a kernel, to show that a fault in it would be caught.

    `traffic` has the bytes of amplitudes that each kernel has loaded from the device's memory, or stored
    there.
    """

    xp, fft = XP, FFT

    def __init__(self, edit=lambda source: source):
        self.calls, self.traffic, self._edit = [], {}, edit

    def to_host(self, array):
        self.calls.append("to_host")
        return np.array(array.data_on_host)

    def synchronize(self):
        self.calls.append("synchronize")

    def trim_fft_plans(self):
        """NumPy's transforms keep no work areas."""

    def kernel(self, source, name):
        def launch(grid, block, arguments):
            self.calls.append(name)
            assert 0 < grid[0] < 2**31 and 0 < grid[1] < 2**16 and 0 < block[0] <= 1024
            self.run(self._edit(source), name, (*grid, *block), arguments)

        return launch

    def run(self, source, name, shape, arguments):
        kinds = kinds_of(arguments)
        values = [np.uint64(a.data_on_host.ctypes.data) if isinstance(a, OnDevice) else a for a in arguments]
        packed = (ctypes.c_char_p * len(values))(*(value.tobytes() for value in values))
        function = getattr(_library(source), f"launch_{name}")
        counters = np.ctypeslib.as_array((ctypes.c_longlong * 2).in_dll(_library(source), "traffic"))
        counters[:] = 0
        require_launched(name, function((ctypes.c_uint * 3)(*shape), packed, kinds, len(values), None))
        self.traffic[name] = self.traffic.get(name, 0) + int(counters.sum())


def replacing(old, new):
    """An `edit`, whose text must be in the kernels."""
    assert any(old in path.read_text() for path in KERNELS.iterdir()), f"no kernel has {old!r}"
    return lambda source: source.replace(old, new)
