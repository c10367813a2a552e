"""The least that shows a GPU to be usable. CuPy loads NVRTC, cuFFT and cuBLAS only on first use."""

import numpy as np

from weylwalk_worker.backends.interface import Backend


def probe(backend: Backend) -> str:
    """What gave a wrong answer, if anything did."""
    xp = backend.xp
    residues, wave, matrix = (
        xp.asarray(np.array([[9.0, -9.0]])),
        xp.asarray(np.array([[0, 1, 0, 0]], complex)),
        xp.asarray(np.array([[1.0, 2.0], [3.0, 4.0]])),
    )
    backend.residues.centre(residues, xp.asarray(np.array([7.0])))
    backend.spectra.fft(wave, 1)
    answers = {
        "a kernel": (residues, [[2, -2]]),
        "cuFFT": (wave, [[1, -1j, -1, 1j]]),
        "cuBLAS": (xp.matmul(matrix, matrix), [[7, 10], [15, 22]]),
    }
    wrong = [
        name
        for name, (found, right) in answers.items()
        if not np.abs(backend.to_host(found) - np.array(right)).max() < 1e-14
    ]
    return f"wrong numbers from {' and '.join(wrong)}" if wrong else ""
