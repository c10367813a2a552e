"""What each real operation means, in NumPy. The kernels of both devices follow this."""

from collections.abc import Callable

import numpy as np

Numbers = np.ndarray | np.float64

GOLDEN = 0x9E3779B97F4A7C15
ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))
"""SplitMix64 adds `GOLDEN`, and then for each (shift, factor) sets h ← (h xor h >> shift) · factor."""


HASHING = ("word", "mix")
"""Their results are 64-bit words, carried as the bits of doubles. Only `mix` and `uniform` read them."""


def _bits(numbers: Numbers) -> np.ndarray:
    return np.asarray(numbers, float).view(np.uint64)


def _word(numbers: Numbers) -> Numbers:
    """A whole number in two's complement, and any other by the bits of its double."""
    array = np.asarray(numbers, float)
    whole = (np.floor(array) == array) & (np.abs(array) < 2.0**63)
    return np.where(whole, array.astype(np.int64), array.view(np.int64)).view(float)


def _mix(hashed: Numbers, word: Numbers) -> Numbers:
    """One round of SplitMix64."""
    state = np.asarray(_bits(hashed) ^ _bits(word))
    state += np.uint64(GOLDEN)
    for shift, factor in ROUNDS:
        state ^= state >> np.uint64(shift)
        state *= np.uint64(factor)
    return state.view(float)


def _uniform(hashed: Numbers) -> Numbers:
    """In [0, 1)."""
    return (_bits(hashed) >> np.uint64(11)).view(np.int64) * 2.0**-53


def _where(condition: Numbers, a: Numbers, b: Numbers) -> Numbers:
    return np.where(condition != 0, a, b)


def _erf(numbers: Numbers) -> Numbers:
    from scipy.special import erf

    return erf(numbers)


OPERATIONS: dict[str, Callable[..., Numbers]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "fma": lambda a, b, c: a * b + c,
    "pow": np.power,
    "fmod": np.fmod,
    "lt": lambda a, b: (a < b) * 1.0,
    "le": lambda a, b: (a <= b) * 1.0,
    "eq": lambda a, b: (a == b) * 1.0,
    "where": _where,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "erf": _erf,
    "abs": np.abs,
    "floor": np.floor,
    "rint": np.rint,
    "word": _word,
    "mix": _mix,
    "uniform": _uniform,
}
"""True is 1 and false is 0. A function has its name in C, by which the kernels of both devices call it."""
