"""Formulas: parsed into graphs of real operations, which NumPy evaluates and kernels are made from."""
