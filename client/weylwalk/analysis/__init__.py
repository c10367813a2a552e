"""Observables and pictures."""
