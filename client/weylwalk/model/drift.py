"""Warnings about jobs so long that tiny errors in each step add up.

A coefficient that is rounded is wrong in the same way at every step, so the norm drifts in proportion to t.
"""

import numpy as np

from weylwalk.errors import warn
from weylwalk.model import unitary
from weylwalk.model.dynamics.operations import Mix, Move, Operation, Superpose, flattened
from weylwalk.model.job import Evolution
from weylwalk.model.walks import Custom

ROUNDING_DRIFT = 1e-3
"""The error from rounding, relative to the norm, above which a job gets a warning."""
DEFECT_DRIFT = 1e-6
"""The same for the error from hops that are not quite unitary, which more digits would remove."""


def _is_rounded(operation: Operation) -> bool:
    """Whether it may multiply by a number that floats cannot hold exactly."""
    if isinstance(operation, Move | Superpose):
        return False
    if isinstance(operation, Mix) and (matrix := operation.literal) is not None:
        # Only short binary fractions, such as the halves of Grover's coin, are exact as they are held.
        return not np.array_equal(matrix.astype(np.complex64), matrix)
    return True


def rounding_drift(spec: Evolution) -> float:
    """The error that rounding can be expected to reach if the job steps, relative to the norm."""
    unit_roundoff = float(np.finfo(spec.dtype).eps) / 2
    rounded = sum(map(_is_rounded, flattened(spec.dynamics.operations)))
    # The rounding of the amplitudes themselves has no bias, and grows only as the root of t.
    return unit_roundoff * (rounded * spec.t + spec.t**0.5)


def is_sure_to_step(spec: Evolution) -> bool:
    """Whether the job steps on any worker. If not, only its result says whether it did."""
    return spec.method == "step" or spec.obstacle("spectral") is not None


def warn_of_rounding(spec: Evolution) -> None:
    """Warn if a job that steps has too many steps for its precision."""
    drift = rounding_drift(spec)
    if drift <= ROUNDING_DRIFT:
        return
    remedies = []
    if spec.precision == "single":
        remedies.append('precision = "double"')
    if spec.obstacle("spectral") is None:
        remedies.append('method = "spectral"')
    warn(
        f"over t = {spec.t} steps in {spec.precision} precision, rounding can change the norm and the "
        f"amplitudes by about {drift:.1g}; use {', or '.join(remedies) or 'fewer steps'}"
    )


def _warn_of_defect(spec: Evolution) -> None:
    """Warn of a custom walk that is not quite unitary. Only a single coin's defect can be repaired."""
    if not isinstance(spec.walk, Custom) or unitary.TOLERANCE * spec.t <= DEFECT_DRIFT:
        return
    defect = spec.walk.stencil().defect()
    if defect > unitary.ROUNDING and defect * spec.t > DEFECT_DRIFT:
        warn(
            f"the walk is unitary only to {defect:.1g}, so by t = {spec.t} the norm can be off by about "
            f"{defect * spec.t:.1g}; give the entries of its matrices to 16 digits"
        )


def warn_of_drift(spec: Evolution) -> None:
    """Give the warnings of this module that are certain before the job runs."""
    _warn_of_defect(spec)
    if is_sure_to_step(spec):
        warn_of_rounding(spec)
