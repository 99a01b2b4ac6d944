"""The names of a recording's channels. A corpus counts channels from 0; NIST's files say A and B, or 1 and 2."""

from __future__ import annotations

from string import ascii_uppercase

_SIDES = {"L": 0, "LEFT": 0, "R": 1, "RIGHT": 1}


def parse_channel(label: str, first: int) -> int | None:
    """Return the channel, counted from 0, that a letter, a side or a number names, or None if it names none.

    `first` is the number that the file gives to its first channel.
    """
    label = label.upper()
    if label in _SIDES:
        return _SIDES[label]
    if len(label) == 1 and label in ascii_uppercase:
        return ascii_uppercase.index(label)
    return int(label) - first if label.isdecimal() and len(label) < 5 and int(label) >= first else None


def channel_label(channel: int) -> str:
    """Return A for channel 0, B for channel 1, and so on. From the letter that would mean "left", numbers are used."""
    return ascii_uppercase[channel] if channel < ascii_uppercase.index("L") else str(channel + 1)


def side_name(name: str, channel: int) -> str:
    """Return the id or speaker of one channel of `name`, such as `call-A`."""
    return f"{name}-{channel_label(channel)}"
