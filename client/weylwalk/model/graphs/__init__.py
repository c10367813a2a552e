"""Walks on Cayley graphs and on graphs: their jobs, groups and vertices. See docs/graphs.md."""
