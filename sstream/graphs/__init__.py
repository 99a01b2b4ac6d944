"""Compiles a lexicon, a language model and a topology into a decoding graph."""
