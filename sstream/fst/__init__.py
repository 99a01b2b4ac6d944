"""Weighted finite-state transducers."""
