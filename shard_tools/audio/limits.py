"""The limits on audio, and the error for audio that cannot be used."""

from shard_tools.errors import InputError

MAX_UTTERANCE_SECONDS = 1200
MAX_RECORDING_HOURS = 48
MAX_RECORDING_SECONDS = 3600 * MAX_RECORDING_HOURS
MAX_OVERSHOOT_SECONDS = 0.5
MAX_JOINED_FILES = 10_000
MAX_CHANNELS = 64
SAMPLE_RATES = range(4_000, 384_001)

_HARMLESS_LOSS_SECONDS = 0.1
_SLIGHT_LOSS_SECONDS, _SLIGHT_LOSS_SHARE = 1.0, 0.25


class AudioError(InputError):
    """One piece of audio is unusable. The message is a predicate ("is empty"); the caller prepends the file's name."""


def check_length(seconds: float, limit: float) -> None:
    """Refuse audio that is longer than `limit`, which is the limit of an utterance or that of a recording."""
    if seconds <= limit:
        return
    if limit >= MAX_RECORDING_SECONDS:
        raise AudioError(f"claims {seconds / 3600:,.0f} hours, past the limit of {MAX_RECORDING_HOURS} a recording")
    raise AudioError(
        f"claims {seconds:,.0f} s, past the limit of {MAX_UTTERANCE_SECONDS} s an utterance. "
        "Cut it with `sstream segment`, or pack it without its transcript to have it cut at pauses"
    )


def check_sample_rate(rate: int) -> None:
    if rate not in SAMPLE_RATES:
        raise AudioError(f"has a sample rate of {rate} Hz, outside the limits of 4 to 384 kHz")


def is_slight_loss(lost_seconds: float, kept_seconds: float) -> bool:
    """Return whether so little is missing that the audio is still used: under a second, and a small share of it."""
    share = _SLIGHT_LOSS_SHARE * (lost_seconds + kept_seconds)
    return lost_seconds < min(max(share, min(_HARMLESS_LOSS_SECONDS, kept_seconds)), _SLIGHT_LOSS_SECONDS)
