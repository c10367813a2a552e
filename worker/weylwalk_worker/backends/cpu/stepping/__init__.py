"""Kernels on the CPU: a row function that LLVM compiles for each, and the sweeps that call it."""
