"""Test equipment that stands in for a GPU."""
