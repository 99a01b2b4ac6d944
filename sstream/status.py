"""The outcome of processing an utterance. Only utterances with the status `OK` have weight in training."""

from collections import Counter
from collections.abc import Iterable
from enum import StrEnum
from typing import Any


class Status(StrEnum):
    OK = "ok"
    TOO_SHORT = "too_short"
    SILENT = "silent"
    CLIPPED = "clipped"
    NO_TEXT = "no_text"
    UNALIGNED = "unaligned"
    NO_PATH = "no_path"
    NO_FINAL_STATE = "no_final_state"
    EMPTY = "empty"
    CRASHED = "crashed"
    MISSING = "missing"
    NO_SPEECH = "no_speech"
    LOOPING = "looping"
    TOO_FAST = "too_fast"
    WRONG_LANGUAGE = "wrong_language"
    MISSED_SPEECH = "missed_speech"
    FAILED = "failed"


# Utterances with these statuses have no features worth decoding.
UNUSABLE_AUDIO = (Status.TOO_SHORT, Status.SILENT, Status.CRASHED)
# A recogniser gives these to words that cannot be what was said, so they are not aligned.
UNTRUSTED_WORDS = (Status.NO_SPEECH, Status.LOOPING, Status.TOO_FAST, Status.WRONG_LANGUAGE, Status.MISSED_SPEECH)


def count_statuses(summaries: Iterable[dict[str, Any]]) -> Counter[str]:
    """Count a layer's utterances by status, given the summaries of its shards."""
    return sum((Counter(summary["statuses"]) for summary in summaries), Counter())
