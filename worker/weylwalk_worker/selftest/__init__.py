"""Checks of a device against numbers that were made without it."""
