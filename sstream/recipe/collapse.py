"""Notice when fine-tuning destroys a model: early by its loss, and at the end by its errors on dev."""

from __future__ import annotations

from sstream.steps.score import Score
from sstream.train.loop import DivergedError

_WINDOW_UPDATES, _BAD_WINDOWS = 50, 2
# A sound run's windows differ by up to 0.04 in CTC, and by a tenth in Whisper. A collapse to blanks adds about 0.3.
_ALLOWED_RISE, _ALLOWED_SHARE = 0.15, 0.5
# A student has collapsed if it drops or adds this much more of dev's words than the model that it started from.
_WORD_SHARE = 0.3


class LossWatch:
    """Stops a training whose mean loss, over windows of updates, stays far above that of its first window."""

    def __init__(self) -> None:
        self._window: list[tuple[float, float]] = []
        self._means: list[float] = []

    def __call__(self, weight: float, loss: float) -> None:
        """Take the total weight and the weighted loss of one update."""
        if weight:
            self._window.append((weight, loss))
        if len(self._window) < _WINDOW_UPDATES:
            return
        weights, losses = zip(*self._window, strict=True)
        self._means.append(sum(losses) / sum(weights))
        self._window.clear()
        first, latest = self._means[0], min(self._means[-_BAD_WINDOWS:])
        if latest > first + max(_ALLOWED_RISE, _ALLOWED_SHARE * first):
            raise DivergedError(f"its loss rose from {first:.2f} to {latest:.2f}")


def collapse_on_dev(before: Score, after: Score) -> str | None:
    """Say how a student has collapsed, given its errors on dev and those of the model that it started from."""
    if after.deletions - before.deletions > _WORD_SHARE * after.words:
        return f"it leaves out {after.deletions / after.words:.0%} of dev's words"
    if after.insertions - before.insertions > _WORD_SHARE * after.words:
        return f"it adds {after.insertions:,} words to the {after.words:,} of dev"
    return None
