"""The CPU's own transform against NumPy's."""

import numpy as np
import pytest

from weylwalk_worker.backends.cpu import fourier
from weylwalk_worker.backends.cpu.backend import CpuBackend

LENGTHS = [*range(2, 37), 49, 125, 143, 256, 324, 1008, 2 * 3 * 5 * 7 * 11, 4096]


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex128, 2e-15), (np.complex64, 1e-6)])
@pytest.mark.parametrize("axis", [1, 2, 3])
@pytest.mark.parametrize("inverse", [False, True])
def test_every_radix_on_a_view(monkeypatch, dtype, tolerance, axis, inverse):
    monkeypatch.setattr(fourier, "MIN_SIZE", 0)
    rng, backend = np.random.default_rng(0), CpuBackend(3)
    for n in LENGTHS:
        shape = [n + 1 if a == axis else size for a, size in enumerate((2, 3, 6, 12))]
        whole = (rng.normal(size=(*shape, 2)) @ [1, 1j]).astype(dtype)
        expected, inner = whole.astype(complex), np.s_[:, 1:, 1:, 1:]
        function, norm = (np.fft.ifft, "forward") if inverse else (np.fft.fft, "backward")
        expected[inner] = function(expected[inner], axis=axis, norm=norm)
        backend.spectra.fft(whole[inner], axis, inverse=inverse)
        assert np.abs(whole - expected).max() < tolerance * np.abs(expected).max()
