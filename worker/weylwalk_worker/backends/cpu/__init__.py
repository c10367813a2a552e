"""Numba kernels and SciPy transforms."""
