"""Measures of audio that need no transcript, and the search for the same audio in two places."""
