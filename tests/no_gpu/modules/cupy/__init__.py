"""A stand-in for CuPy, for real workers and commands. `no_gpu.stand_in` sets it up and steers it.

Kernels run on the host. Memory is counted as CuPy's pools count it, and errors are sticky as CUDA's are.
"""

import json
import os
import time
import weakref
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from launchers import rank_number
from no_gpu.arrays import FFT, XP
from no_gpu.host import HostRuntime, replacing

_HOME = Path(os.environ["STAND_IN_GPU"])
_SETTINGS = json.loads((_HOME / "settings.json").read_text())
_runtimes = [HostRuntime(replacing(*edit)) if edit else HostRuntime() for edit in _SETTINGS["devices"]]
_held = {"used": 0, "idle": 0, "plans": 0, "pinned": 0}
_state = SimpleNamespace(started=False, dead=False, holding=False, device=0)


class CUDARuntimeError(RuntimeError):
    pass


class OutOfMemoryError(MemoryError):
    pass


def _touch():
    """Each use of the device. The file `fault` kills it for one process, and `dead` for all."""
    if not _state.started:
        _state.started = True
        while (_HOME / "slow").exists():
            time.sleep(0.02)
    if (_HOME / "fault").exists():
        (_HOME / "fault").unlink()
        _state.dead = True
    if _state.dead or (_HOME / "dead").exists():
        _state.dead = True
        raise CUDARuntimeError("cudaErrorLaunchFailure: unspecified launch failure")


def _count(**changes):
    for name, change in changes.items():
        _held[name] += change
    if any(_held.values()) != _state.holding:
        _state.holding = not _state.holding
        (_HOME / "holding").write_text("yes" if _state.holding else "no")


def _allocating(function, *, pinned=False):
    def allocate(*arguments, **options):
        _touch()
        array = function(*arguments, **options)
        size = array.nbytes
        if _held["used"] + size > _SETTINGS["allocatable"]:
            raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes")
        _count(used=size, idle=-min(size, _held["idle"]), pinned=size * pinned)
        weakref.finalize(array.data_on_host, _count, used=-size, idle=size).atexit = False
        return array

    return allocate


def _from_library(name, function):
    def call(*arguments, **options):
        _touch()
        if name in _SETTINGS["lacking"]:
            raise ImportError(f"lib{name}.so: cannot open shared object file")
        _count(plans=arguments[0].nbytes if name == "cufft" else 0)
        return function(*arguments, **options)

    return call


def _emptying(name):
    return lambda: _count(**{name: -_held[name]})


def _memory():
    _touch()
    return _SETTINGS["memory"] - _held["used"] - _held["idle"], _SETTINGS["memory"]


def RawKernel(source, name, options):
    def launch(*arguments):
        _touch()
        _runtimes[_state.device].kernel(source, name)(*arguments)

    return launch


class _Device:
    def __init__(self, index):
        self._index = index

    def use(self):
        _state.device = self._index
        (_HOME / f"used-{rank_number(os.environ)}-{self._index}").touch()

    def __enter__(self):
        self._before, _state.device = _state.device, self._index

    def __exit__(self, *details):
        _state.device = self._before


class _Pinned(bytearray):
    pass


class _Stream:
    """A copy takes place only once it is waited for."""

    def __init__(self, non_blocking):
        assert non_blocking, "any other stream would wait for the kernels"
        self._copies = []

    def carry(self, target, source, pinned):
        assert isinstance(pinned.base, _Pinned) and source.flags.c_contiguous and target.flags.c_contiguous
        self._copies.append((target, source))

    def synchronize(self):
        _touch()
        while self._copies:
            np.copyto(*self._copies.pop(0))


def asnumpy(array):
    _touch()
    return np.array(array.data_on_host)


def get_default_memory_pool():
    return SimpleNamespace(
        used_bytes=lambda: _held["used"],
        free_bytes=lambda: _held["idle"],
        free_all_blocks=_emptying("idle"),
        get_limit=lambda: int(os.environ.get("CUPY_GPU_MEMORY_LIMIT", 0)),
    )


def get_default_pinned_memory_pool():
    return SimpleNamespace(free_all_blocks=_emptying("pinned"))


globals().update({name: getattr(XP, name) for name in XP.names})
empty, zeros, asarray = _allocating(XP.empty), _allocating(XP.zeros), _allocating(XP.asarray, pinned=True)
matmul = _from_library("cublas", XP.matmul)
fft = SimpleNamespace(
    fft=_from_library("cufft", FFT.fft),
    ifft=_from_library("cufft", FFT.ifft),
    config=SimpleNamespace(
        get_plan_cache=lambda: SimpleNamespace(
            clear=_emptying("plans"), get_curr_memsize=lambda: _held["plans"]
        )
    ),
)
cuda = SimpleNamespace(
    Device=_Device,
    Stream=_Stream,
    alloc_pinned_memory=_Pinned,
    get_current_stream=lambda: SimpleNamespace(synchronize=_touch),
    runtime=SimpleNamespace(
        getDeviceCount=lambda: len(_runtimes),
        getDeviceProperties=lambda index: {"name": b"Stand-in"},
        memGetInfo=_memory,
    ),
)
