"""The one way in which a pass runs: prepare, forward and finish."""
