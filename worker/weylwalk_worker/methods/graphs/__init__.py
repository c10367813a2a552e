"""Walks on groups and graphs. Both become a `Course`, which one controller steps."""
