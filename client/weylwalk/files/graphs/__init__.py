"""Graphs in, and the results of walks on groups and graphs out."""
