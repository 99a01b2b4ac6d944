"""The lattice type and its algorithms."""
