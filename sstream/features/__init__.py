"""Waveforms to normalised features, and their augmentation."""
