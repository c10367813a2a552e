"""Kernels on a GPU: CUDA C++ that is generated for each, inside the loops of `kernels/`."""
