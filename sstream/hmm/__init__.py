"""Phone HMMs, the tied-state tree, the GMM bootstrap and forced alignment."""
