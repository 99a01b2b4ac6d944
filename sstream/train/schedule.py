"""The course of the learning rate."""

import math

_WARM_UP = 0.1


def one_cycle(progress: float) -> float:
    """The learning rate as a share of its peak. It follows the share of data seen, as the steps are not counted."""
    if progress < _WARM_UP:
        return 0.05 + 0.95 * progress / _WARM_UP
    return (1 + math.cos(math.pi * (progress - _WARM_UP) / (1 - _WARM_UP))) / 2
