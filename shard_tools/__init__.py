"""Bytes on storage: corpora, the layers beside them, and the files they are packed from."""
