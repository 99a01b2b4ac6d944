"""The speech and the text that a run is given."""
