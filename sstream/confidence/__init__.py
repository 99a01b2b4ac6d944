"""How sure a lattice is of each word and frame on its best path."""
