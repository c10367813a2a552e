"""Which state of a band a packet or a plane wave starts in, against eigenvectors of the walk's matrix."""

import numpy as np
import pytest

import weylwalk as ww
from reference import dense, hops_of
from weylwalk_worker import evolve as in_process

DIRAC = {"kind": "dirac", "mass": 0.3, "dimension": 3}
PERIOD = (12, 12, 12)


def band_projector(walk, k, band):
    """Band "+" has the eigenvalues e^(−iω), so there the Hermitian matrix (W − W†)/2i is negative."""
    matrix = sum(np.exp(1j * np.dot(k, h)) * hop for h, hop in hops_of(walk).items())
    values, vectors = np.linalg.eigh((matrix - matrix.conj().T) / 2j)
    chosen = vectors[:, values < 0 if band == "+" else values > 0]
    return chosen @ chosen.conj().T


def start_of(initial, walk=DIRAC, period=PERIOD):
    return in_process(initial, t=0, walk=walk, lattice={"period": period}).snapshot()


@pytest.mark.parametrize("band", ["+", "-"])
@pytest.mark.parametrize("spinor", [[1, 0, 0, 0], [0, 1, 2j, 0]])
def test_a_plane_wave_has_the_part_of_its_spinor_that_is_in_the_band(band, spinor):
    k0 = [np.pi / 6, 0, np.pi / 3]
    expected = band_projector(DIRAC, k0, band) @ spinor
    found = start_of(ww.plane_wave(k0, spinor=spinor, band=band)).at([0, 0, 0])
    assert np.abs(found / np.linalg.norm(found) - expected / np.linalg.norm(expected)).max() < 1e-14


def test_a_packet_projects_its_spinor_at_each_momentum():
    walk = DIRAC | {"dimension": 2}
    period = (48, 48)
    keys = {"sigma": 3, "k0": [0.3, -0.1], "spinor": [0, 1, 2j, 0.5]}
    modes = np.fft.fft2(dense(start_of(ww.gaussian(**keys), walk, period), period))
    momenta = 2 * np.pi * np.fft.fftfreq(48)
    for i, j in np.ndindex(period):
        k = np.array([momenta[i], momenta[j]])
        # On the body-centred lattice, k and k + (π, π) are one momentum, and have one projector.
        modes[:, i, j] = band_projector(walk, k, "-") @ modes[:, i, j]
    expected = np.fft.ifft2(modes)
    found = dense(start_of(ww.gaussian(**keys, band="-"), walk, period), period)
    assert np.abs(found - expected / np.linalg.norm(expected)).max() < 1e-7


def spin_z(k, spinor=None):
    packet = ww.gaussian(4, k0=[0, 0, k], band="+", spinor=spinor)
    return ww.observe(start_of(packet, period=(32, 32, 32)))["spin"][2]


def test_a_spinor_keeps_the_spin_as_the_momentum_changes():
    for k in (-0.01, 0, 0.01):
        assert spin_z(k, [1, 0, 0, 0]) > 0.5
        assert spin_z(k, [0, 1, 0, 0]) < -0.5


def test_with_no_spinor_the_spin_is_what_the_manual_says():
    assert spin_z(0) > 0.5
    assert spin_z(0.01) < -0.5


def test_each_member_of_an_ensemble_projects_its_own_spinor():
    keys = {"t": 2, "walk": DIRAC | {"dimension": 2}}
    packet = {"kind": "gaussian", "sigma": 1.5, "k0": [0.2, 0], "band": "+", "spinor": [1, "b", 0, 0]}
    members = in_process(packet, parameters={"b": 0}, ensemble={"over": {"b": [0, 3]}}, **keys).observe()
    for b in (0, 3):
        single = in_process(packet, parameters={"b": b}, **keys).observe()
        np.testing.assert_allclose(members["spin"].sel(b=b, realisation=0), single["spin"], atol=1e-12)


def test_a_spinor_that_lies_in_the_other_band_is_refused():
    with pytest.raises(ww.InputError, match='no part in the band "\\+"'):
        start_of(ww.gaussian(3, spinor=[1, 0, 1, 0], band="+"))
