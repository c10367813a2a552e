"""CuPy, with kernels in .cu files."""
