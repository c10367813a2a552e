"""Arrays of either device."""

from typing import Any

Array = Any
"""A NumPy or a CuPy array. They have no common type."""


def strides(array: Array) -> tuple[int, ...]:
    """In bytes, of an array whose rows are contiguous, as the kernels need them to be."""
    if array.shape[-1] > 1 and array.strides[-1] != array.itemsize:
        raise ValueError(f"the last axis must be contiguous, found strides {array.strides}")
    return (*array.strides[:-1], array.itemsize)
