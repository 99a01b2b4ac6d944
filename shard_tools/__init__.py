"""Storage for corpora and their layers, and readers of the files that corpora are packed from."""
