"""Ways in which Whisper's words cannot be what was said."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

_LONGEST_PHRASE = 20
_MIN_REPEATS, _MIN_LOOP_WORDS = 3, 12
# The fastest speech has about 6 words or 25 letters a second.
_MAX_WORDS_A_SECOND, _MAX_LETTERS_A_SECOND, _SLACK_SECONDS = 7, 32, 0.5


def loop_start(words: Sequence[str]) -> int | None:
    """If phrases are repeated on and on, return the index of the word in which the earliest first comes again.

    Whisper can also loop inside one word, as in "la-la-la", so hyphens part words here.
    """
    parts = [(number, part) for number, word in enumerate(words) for part in word.casefold().split("-")]
    plain = np.array(["".join(filter(str.isalnum, part)) for _, part in parts])
    starts = []
    for period in range(1, min(_LONGEST_PHRASE, len(plain) // _MIN_REPEATS) + 1):
        needed = max(_MIN_REPEATS * period, _MIN_LOOP_WORDS) - period
        repeats = np.append(0, np.cumsum(plain[period:] == plain[:-period]))
        if len(found := np.flatnonzero(repeats[needed:] - repeats[:-needed] == needed)):
            starts.append(parts[found[0] + period][0])
    return min(starts, default=None)


def is_too_fast(words: Sequence[str], seconds: float) -> bool:
    seconds += _SLACK_SECONDS
    return len(words) > _MAX_WORDS_A_SECOND * seconds or sum(map(len, words)) > _MAX_LETTERS_A_SECOND * seconds
