"""A runtime that runs each launch under ThreadSanitizer, between guard pages, in several block orders."""

import os
import platform
import shutil
import subprocess
import tempfile

import numpy as np

from no_gpu.arrays import OnDevice
from no_gpu.host import HERE, HostRuntime, built_with_shim, kernel_names, kinds_of, require_launched


class KernelFault(Exception):
    """The sanitizer's report, or a result that depends on the order of the blocks."""


def _numbers(*values):
    return np.array(values, np.int64).tobytes()


def _allocation(array):
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


class _Detector:
    def __init__(self, source):
        self.names = kernel_names(source)
        main = f"MAIN({', '.join(f'launch_{name}' for name in self.names)})"
        after = (HERE / "races.hpp").read_text() + main
        program = built_with_shim(
            source, "-g1", "-fsanitize=thread,bounds", "-fno-sanitize-recover=bounds", after=after
        )
        # Older sanitizers cannot cope with the address randomisation of newer kernels.
        fixed = ["setarch", platform.machine(), "-R"]
        usable = (
            shutil.which("setarch") and not subprocess.run([*fixed, "true"], capture_output=True).returncode
        )
        self._report = tempfile.TemporaryFile()  # noqa: SIM115
        self._process = subprocess.Popen(
            [*(fixed if usable else []), program],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._report,
            env=os.environ | {"TSAN_OPTIONS": "halt_on_error=1 atexit_sleep_ms=0"},
        )

    def ask(self, request, size):
        self._process.stdin.write(request)
        self._process.stdin.flush()
        answer = self._process.stdout.read(size)
        if len(answer) < size:
            self._process.wait()
            self._report.seek(0)
            raise KernelFault(self._report.read().decode() or f"exit status {self._process.returncode}")
        return answer

    def close(self):
        self._process.kill()
        self._process.communicate()
        self._report.close()


class RaceRuntime(HostRuntime):
    """The sanitizer sees races within a block. Those between blocks make the bits depend on the order."""

    def __enter__(self):
        self._detectors = {}
        return self

    def __exit__(self, *details):
        for detector in self._detectors.values():
            detector.close()

    def run(self, source, name, shape, arguments):
        if source not in self._detectors:
            self._detectors[source] = _Detector(source)
        detector, allocations, packed = self._detectors[source], {}, b""
        for argument in arguments:
            if isinstance(argument, OnDevice):
                whole = _allocation(argument.data_on_host)
                index, _ = allocations.setdefault(id(whole), (len(allocations), whole))
                packed += _numbers(index, argument.data_on_host.ctypes.data - whole.ctypes.data)
            else:
                packed += _numbers(-1) + argument.tobytes().ljust(8, b"\0")
        memory = [whole.ravel("K").view(np.uint8) for _, whole in allocations.values()]
        tail = _numbers(len(memory)) + b"".join(_numbers(len(part)) + part.tobytes() for part in memory)
        tail += _numbers(len(arguments)) + kinds_of(arguments) + packed
        blocks = np.arange(shape[0] * shape[1], dtype=np.uint32)
        answers = set()
        for run, order in enumerate((blocks, blocks[::-1], np.random.default_rng(0).permutation(blocks))):
            head = _numbers(detector.names.index(name), *shape) + order.tobytes() + _numbers(run != 1)
            answers.add(answer := detector.ask(head + tail, 8 + sum(map(len, memory))))
            require_launched(name, int.from_bytes(answer[:8], "little"))
        if len(answers) > 1:
            raise KernelFault(f"the result of {name} depends on the order of its blocks")
        start = 8
        for part in memory:
            part[:] = np.frombuffer(answer, np.uint8, len(part), start)
            start += len(part)
