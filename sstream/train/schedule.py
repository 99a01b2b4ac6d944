"""The course of the learning rate."""

import math
from collections.abc import Iterable

_WARM_UP = 0.1
_START_HALVING, _STOP = 0.01, 0.001


def one_cycle(progress: float) -> float:
    """The learning rate as a share of its peak, when this share of the run is done."""
    if progress < _WARM_UP:
        return 0.05 + 0.95 * progress / _WARM_UP
    return (1 + math.cos(math.pi * (progress - _WARM_UP) / (1 - _WARM_UP))) / 2


def halving(held_out_losses: Iterable[float]) -> float:
    """The next epoch's rate as a share of the first, given the loss after each epoch so far. 0 means stop.

    Once an epoch gains less than 1% on the best before it, every epoch halves the rate, until one gains under 0.1%.
    """
    share, best = 1.0, math.inf
    for loss in held_out_losses:
        gain, best = 1 - loss / best, min(best, loss)
        if share < 1 and gain < _STOP:
            return 0.0
        if share < 1 or gain < _START_HALVING:
            share /= 2
    return share
