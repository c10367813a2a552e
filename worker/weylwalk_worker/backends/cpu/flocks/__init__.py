"""Ensembles on the CPU: members in the lanes of a vector, and each group of them in the cache."""
