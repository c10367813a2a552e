"""An array as its address and strides, so that one compiled kernel serves every layout."""

from typing import NamedTuple

import numpy as np

from weylwalk_worker.backends.arrays import strides
from weylwalk_worker.backends.cpu.threads import like


class Strided(NamedTuple):
    """(component, x, y, z), with steps in bytes. `like` is a number of its precision."""

    address: int
    component_step: int
    x_step: int
    y_step: int
    z_step: int
    components: int
    ny: int
    nz: int
    like: float

    @classmethod
    def of(cls, array: np.ndarray) -> "Strided":
        (components, _, ny, nz), (a, b, c, d) = array.shape, strides(array)
        return cls(array.ctypes.data, a, b, c, d, components, ny, nz, like(array.dtype))
