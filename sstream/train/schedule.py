"""Learning rate schedules."""

import math
from collections.abc import Iterable

_WARM_UP = 0.1
_START_HALVING, _STOP = 0.01, 0.001


def one_cycle(progress: float) -> float:
    """Return the learning rate as a share of its peak, when the share `progress` of the run is done."""
    if progress < _WARM_UP:
        return 0.05 + 0.95 * progress / _WARM_UP
    return (1 + math.cos(math.pi * (progress - _WARM_UP) / (1 - _WARM_UP))) / 2


def halving(held_out_losses: Iterable[float]) -> float:
    """Return the next epoch's learning rate as a share of the first, given each epoch's loss so far. 0 means stop.

    Once an epoch improves on the best loss by less than 1%, every epoch halves the rate, until one improves by less
    than 0.1%.
    """
    share, best = 1.0, math.inf
    for loss in held_out_losses:
        gain, best = 1 - loss / best, min(best, loss)
        if share < 1 and gain < _STOP:
            return 0.0
        if share < 1 or gain < _START_HALVING:
            share /= 2
    return share
