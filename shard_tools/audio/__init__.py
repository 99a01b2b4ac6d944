"""Decoding and checking audio, and finding its pauses and channels."""
