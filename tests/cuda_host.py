"""A runtime that runs the CUDA back end's own sources and launches on the host. Test equipment only."""

import ctypes
import hashlib
import os
import re
import subprocess
from functools import cache
from pathlib import Path

import numpy as np

from device_arrays import FFT, XP, OnDevice
from weylwalk.paths import cache_directory

SHIM = Path(__file__).with_name("cuda_shim.hpp").read_text()


def kernel_names(source):
    return re.findall(r"__global__ void (\w+)", source)


@cache
def _library(source):
    text = "\n".join([SHIM, source, *(f"EXPORT({name})" for name in kernel_names(source))])
    path = cache_directory() / "host" / f"{hashlib.sha256(text.encode()).hexdigest()[:20]}.so"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary = path.with_suffix(f".{os.getpid()}")
        flags = ["-std=c++20", "-O1", "-shared", "-fPIC", "-pthread", "-x", "c++"]
        subprocess.run(["g++", *flags, "-", "-o", temporary], input=text, text=True, check=True)
        temporary.replace(path)
    return ctypes.CDLL(str(path))


class HostRuntime:
    xp, fft = XP, FFT

    def __init__(self):
        self.calls = []

    def to_host(self, array):
        self.calls.append("to_host")
        return np.array(array.data_on_host)

    def synchronize(self):
        self.calls.append("synchronize")

    def kernel(self, source, name):
        function = getattr(_library(source), f"launch_{name}")

        def launch(grid, block, arguments):
            self.calls.append(name)
            assert 0 < grid[0] < 2**31 and 0 < grid[1] < 2**16 and 0 < block[0] <= 1024
            values = [
                np.uint64(a.data_on_host.ctypes.data) if isinstance(a, OnDevice) else a for a in arguments
            ]
            assert all(isinstance(v, np.generic) for v in values), "a host array was given to a kernel"
            kinds = "".join(f"{v.dtype.kind.replace('u', 'p')}{v.itemsize}" for v in values)
            packed = (ctypes.c_char_p * len(values))(*(v.tobytes() for v in values))
            # Only an absorber's sum, the seventh argument of the general step, meets a barrier.
            threaded = name == "stencil_step" and bool(values[6])
            problem = function(
                (ctypes.c_uint * 3)(*grid, *block), packed, kinds.encode(), len(values), threaded
            )
            assert problem == 0, f"{name}: argument {problem} does not match the kernel's signature"

        return launch
