"""Beam search that produces lattices."""
