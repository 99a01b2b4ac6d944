"""What became of an utterance. Only `OK` ones carry weight in training."""

from enum import StrEnum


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


# Audio with these has no features worth searching.
UNUSABLE_AUDIO = (Status.TOO_SHORT, Status.SILENT, Status.CRASHED)
