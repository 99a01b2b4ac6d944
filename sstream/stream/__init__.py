"""Corpora and layers to weighted training batches."""
