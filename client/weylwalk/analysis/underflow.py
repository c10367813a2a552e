"""When a state has too little probability left to be normalised, and the warnings that say so."""

import numpy as np

from weylwalk.errors import warn

SMALLEST_SUM = float(np.finfo(float).tiny / np.finfo(float).eps)
"""A sum of doubles that is smaller than this may have lost digits, since some of its terms underflowed."""

_CONSEQUENCE = "the mean, covariance, spin, entropy and participation ratio are NaN"


def smallest_norm(dtype: np.dtype | type[np.complexfloating]) -> float:
    """The least Σ|ψ|² at which underflow, of amplitudes or of their squares, costs a state no digits.

    That is 1e-292 in double precision, and 1e-62 in single.
    """
    limits = np.finfo(dtype)
    smallest_amplitude = float(limits.tiny) / float(limits.eps)
    return max(smallest_amplitude**2, SMALLEST_SUM)


def warn_of_underflow(times: np.ndarray, norms: np.ndarray, participation_ratios: np.ndarray) -> None:
    """Warn if observations at any of these times are NaN because next to nothing was left."""
    # The norm tells these from the NaN of a series that was begun before the ratio was recorded.
    lost = np.isnan(participation_ratios) & (norms <= smallest_norm(np.complex64))
    if not lost.any():
        return
    first = np.argmax(lost)
    if norms[first] > 0:
        cause = f"the state has underflowed, with a norm of {norms[first]:.3g}"
    else:
        cause = "the norm is 0, since the state has underflowed or has all been absorbed"
    warn(f"at t = {times[first]} {cause}, so from then on {_CONSEQUENCE}; {_limits()}")


def warn_of_underflowed_members(t: int) -> None:
    """Warn that some members of an ensemble have next to nothing left at time `t`."""
    warn(
        f"by t = {t} the state of some members has underflowed or has all been absorbed, so for them, "
        f"and in the averages over them, {_CONSEQUENCE}; {_limits()}"
    )


def _limits() -> str:
    return (
        f"they need a norm above {smallest_norm(np.complex128):.0e} in double precision, "
        f"or {smallest_norm(np.complex64):.0e} in single"
    )
