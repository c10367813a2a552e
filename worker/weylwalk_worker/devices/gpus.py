"""Which GPUs there are, whether they work, and why not."""

import ctypes
import os
import re
from dataclasses import dataclass, replace
from functools import cache
from importlib.util import find_spec

from weylwalk_worker.backends.cuda.runtime import import_cupy
from weylwalk_worker.backends.loader import load_backend


@dataclass(frozen=True)
class Gpus:
    """`problem` says why there are no `names`."""

    names: tuple[str, ...] = ()
    problem: str = ""


def error_text(error: BaseException) -> str:
    text = " ".join(f"{type(error).__name__}: {error}".split())[:300]
    if text.startswith("CUDA") and re.search("DevicesUnavailable|DEVICE_UNAVAILABLE", text):
        text += (
            "; a GPU in exclusive-process mode serves one process, and whoever launches ranks is one: "
            "run MPS, or start `weylwalk evolve` under srun or mpiexec"
        )
    return text


def raised_by_gpu(error: BaseException) -> bool:
    """Whether this comes from CuPy or one of the CUDA libraries."""
    return type(error).__module__.partition(".")[0] in ("cupy", "cupy_backends")


@cache
def driver_version() -> tuple[int, int] | None:
    """The newest CUDA that the NVIDIA driver supports. It needs neither CuPy nor a working device."""
    number = ctypes.c_int(0)
    try:
        ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1").cuDriverGetVersion(
            ctypes.byref(number)
        )
    except (OSError, AttributeError):
        return None
    return divmod(number.value // 10, 100)


def driver_text() -> str:
    if not (version := driver_version()):
        return "no NVIDIA driver was found"
    major, minor = version
    if major < 12:
        return f"CUDA {major}.{minor}, which is too old: 12 is needed"
    extra = "`cuda12` extra" if major == 12 else "`cuda13` extra, or `cuda12` for a V100 or an older GPU"
    return f"CUDA {major}.{minor}, which takes the {extra}"


@cache
def visible_gpus() -> Gpus:
    """The devices that CuPy lists. This takes no memory on any of them, and proves little."""
    # The driver is asked first, since importing CuPy only to learn this takes longer than a small job.
    if find_spec("cupy") is None:
        hint = (
            f"the driver has {driver_text()}"
            if driver_version()
            else "the `cuda12` and `cuda13` extras bring it"
        )
        return Gpus(problem=f"CuPy is not installed ({hint})")
    if not driver_version():
        return Gpus(problem="CuPy is installed, but no NVIDIA driver was found")
    try:
        runtime = import_cupy().cuda.runtime
        names = tuple(
            runtime.getDeviceProperties(i)["name"].decode() for i in range(runtime.getDeviceCount())
        )
    except Exception as error:  # CuPy fails in many ways, and each means that there is no usable GPU.
        return Gpus(problem=f"CuPy cannot use a GPU: {error_text(error)} (the driver has {driver_text()})")
    return Gpus(names, "" if names else "no CUDA device is visible")


@cache
def find_gpus() -> Gpus:
    """The visible devices, if a kernel, an FFT and a product give the right numbers on the current one."""
    gpus = visible_gpus()
    if not gpus.names:
        return gpus
    from weylwalk_worker.backends.cuda.probe import probe

    try:
        problem = probe(load_backend("gpu"))
    except Exception as error:
        problem = error_text(error)
    return replace(gpus, names=(), problem=f"{gpus.names[0]} does not work: {problem}") if problem else gpus
