"""Walks, lattices, states and jobs: the vocabulary of both sides, free of I/O."""
