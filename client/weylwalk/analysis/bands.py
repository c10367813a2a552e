"""The bands of a uniform walk, as numbers."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from weylwalk.errors import InputError
from weylwalk.model.arguments import as_real
from weylwalk.model.dynamics.stencil import Stencil
from weylwalk.model.fields import listed
from weylwalk.model.messages import brief
from weylwalk.model.parameters import Names
from weylwalk.model.sweep import as_data
from weylwalk.model.walks import Walk

_TOUCHING = 1e-9
"""Eigenvalues closer than this are one."""


class Dispersion(NamedTuple):
    """W(k) has the eigenvalues e^{−iω}. A packet in a band moves at its group velocity ∇ω."""

    omega: np.ndarray
    """(..., band), ascending in (−π, π]."""
    velocity: np.ndarray
    """(..., band, axis), in coordinates per step. It is NaN where bands of different velocities touch."""


def frequencies(eigenvalues: np.ndarray) -> np.ndarray:
    omega = -np.angle(eigenvalues)
    return np.where(omega < -np.pi + 1e-14, np.pi, omega) + 0.0


def bands(stencil: Stencil, k: np.ndarray) -> Dispersion:
    """For momenta (..., d). By Hellmann and Feynman, ∂ω/∂k_a is the band's entry of i·W⁻¹·∂W/∂k_a."""
    symbol = stencil.symbol(k)
    values, vectors = np.linalg.eig(symbol)
    order = np.argsort(frequencies(values), axis=-1)
    values = np.take_along_axis(values, order, -1)
    # Those of one eigenvalue need not come out orthogonal.
    vectors = np.linalg.qr(np.take_along_axis(vectors, order[..., None, :], -1))[0]
    weights = -np.exp(1j * (k @ stencil.hops.T))[..., None, :] * stencil.hops.T
    into = (vectors.conj() / values[..., None, :]).swapaxes(-1, -2)[..., None, :, :]
    slopes = into @ np.tensordot(weights, stencil.matrices, axes=1) @ vectors[..., None, :, :]
    velocity = np.einsum("...abb->...ab", slopes).real
    spread = np.abs(slopes - velocity[..., None] * np.eye(values.shape[-1]))
    spread += np.abs(velocity[..., None] - velocity[..., None, :])
    touching = np.abs(values[..., None] - values[..., None, :]) < _TOUCHING
    unclear = ((spread > 1e-6) & touching[..., None, :, :]).any(axis=-1)
    return Dispersion(frequencies(values), np.where(unclear, np.nan, velocity).swapaxes(-1, -2))


class _Asked(Names):
    walk: Walk


def dispersion(
    walk: Walk | Mapping[str, object], k: ArrayLike, *, parameters: Mapping[str, float | str] | None = None
) -> Dispersion:
    """ω(k) and the group velocity of each band, for one momentum (d,) or many (..., d).

    On a line, `k` may be a number or a list of them. The walk must be the same at every site and time.
    """
    asked = _Asked.parse(as_data({"walk": walk, "parameters": parameters}))
    d, entries = asked.walk.axes, np.array(listed(k), object)
    momenta = np.array([as_real("k", entry) for entry in entries.flat]).reshape(entries.shape)
    if d == 1 and (momenta.ndim < 2 or momenta.shape[-1:] != (1,)):
        momenta = momenta[..., None]
    if momenta.shape[-1:] != (d,):
        raise InputError(f"k needs {d} entries, one per axis, along its last axis; found {brief(k)}")
    return bands(asked.walk.stencil(asked.scope(d)), momenta)
