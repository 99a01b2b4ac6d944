"""The passes of `sstream survey`."""
