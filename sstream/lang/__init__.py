"""Lexicons, n-gram models, and the decoding graphs compiled from them."""
