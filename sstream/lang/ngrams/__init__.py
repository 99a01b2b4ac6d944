"""N-gram language models: reading, estimating, pruning and changing them."""
