"""Training losses, as plain torch functions."""
