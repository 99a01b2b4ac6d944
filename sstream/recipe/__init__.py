"""The stages of self-training, and their order."""
