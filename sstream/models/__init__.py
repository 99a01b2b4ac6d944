"""Acoustic networks, and the folder that holds a whole recogniser."""
