"""An environment in which a process finds a driver and a GPU, and the files that steer that GPU."""

import json
import os
import sys

import pytest

from no_gpu.host import HERE, built

needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="the stub of the driver is for Linux")


def stub_driver(directory, version=13000):
    """A libcuda that knows its version and nothing else."""
    text = f'extern "C" int cuDriverGetVersion(int *version) {{ *version = {version}; return 0; }}'
    directory.mkdir(exist_ok=True)
    (directory / "libcuda.so.1").symlink_to(built(text, "-shared", "-fPIC"))
    return {
        "LD_LIBRARY_PATH": os.pathsep.join(filter(None, [str(directory), os.environ.get("LD_LIBRARY_PATH")]))
    }


class StandIn:
    """`memory` is what it reports, and `allocatable` what it really gives.

    `devices` has for each GPU the (old, new) text that breaks a kernel on it, or None.
    """

    def __init__(self, directory, *, memory=4 * 10**9, allocatable=None, devices=(None,), lacking=()):
        self.home = directory / "gpu"
        paths = [str(HERE / "modules"), str(HERE.parent), os.environ.get("PYTHONPATH")]
        self.env = stub_driver(self.home) | {
            "STAND_IN_GPU": str(self.home),
            "PYTHONPATH": os.pathsep.join(filter(None, paths)),
        }
        settings = {
            "memory": memory,
            "allocatable": allocatable or memory,
            "devices": devices,
            "lacking": lacking,
        }
        (self.home / "settings.json").write_text(json.dumps(settings))
        self.slow, self.fault, self.dead = (self.home / name for name in ("slow", "fault", "dead"))

    @property
    def holds_memory(self):
        return (self.home / "holding").read_text() != "no"
