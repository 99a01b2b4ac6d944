"""Confidences of the words and frames on a lattice's best path."""
