"""Find the utterances that share audio, from their fingerprints.

All keys are sorted, which brings equal ones together. Each is tried against only a few of its equals, so the work
grows about linearly. A pair matches if, at the shift that the key gives, its bits agree over all that the two have in
common. Frames and keys wait in temporary files, and only a part of the keys is in memory at a time.
"""

from __future__ import annotations

import tempfile
from array import array
from collections.abc import Iterable
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from shard_tools.errors import InputError
from sstream.kernel import inner_kernel, int64, kernel
from sstream.surveying.fingerprint import FRAME_SECONDS, QUIET, Fingerprint

_PARTS = 16
_BUFFERED_UTTERANCES = 20_000
_EQUALS_TRIED = 8
_MOST_DIFFERING_BITS, _MOST_IN_A_SHORT_MATCH = 0.22, 0.16
_GLANCE_FRAMES, _GLANCE_BITS = 6, 0.36
_FEWEST_FRAMES, _ENOUGH_FRAMES = 4, 32  # that are loud in both; with fewer than enough, they must be most of one
_MAX_FRAMES = 2**32

MATCH = np.dtype([("first", "i4"), ("second", "i4"), ("shift", "i4"), ("frames", "i4")])
"""Two utterances by number, the lower first. A frame of `first` is `shift` frames later than its copy in `second`."""


class Matches(NamedTuple):
    """`pairs` is an array of `MATCH`, and `loud` has the number of each utterance's frames that are not quiet."""

    pairs: np.ndarray
    loud: np.ndarray


def find_matches(fingerprints: Iterable[Fingerprint]) -> Matches:
    """Match utterances with each other. Of very many copies of one sound, each is matched with the first few."""
    with tempfile.TemporaryDirectory(prefix="sstream-") as scratch:
        starts, loud = _spill(fingerprints, folder := Path(scratch))
        if not starts[-1]:
            return Matches(np.zeros(0, MATCH), loud)
        frames, found = np.asarray(np.memmap(folder / "frames", np.uint32, "r")), np.zeros(0, MATCH)
        for part in range(_PARTS):
            keys = np.fromfile(folder / str(part), np.uint64)
            keys.sort()
            new = np.ascontiguousarray(_confirmed(keys, frames, starts, loud), np.int32).view(MATCH)[:, 0]
            found = _best_of_each_pair(np.concatenate([found, new]))
        del frames
        return Matches(found, loud)


def _spill(fingerprints: Iterable[Fingerprint], folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Write the frames, and each key with its place among them. Return each utterance's start and loud frames."""
    starts, loud, remaining = array("q", [0]), array("q"), iter(fingerprints)
    with ExitStack() as files:
        frames, *parts = (files.enter_context((folder / str(name)).open("wb")) for name in ("frames", *range(_PARTS)))
        while batch := list(islice(remaining, _BUFFERED_UTTERANCES)):
            first = len(loud)
            for each in batch:
                starts.append(starts[-1] + len(each.frames))
                loud.append(int(np.count_nonzero(each.frames)))
            if starts[-1] >= _MAX_FRAMES:
                raise InputError(
                    f"one search is limited to {_MAX_FRAMES * FRAME_SECONDS / 3600:,.0f} hours: survey subsets"
                )
            own_frames, keys, positions = (np.concatenate(column) for column in zip(*batch, strict=True))
            places = positions + np.repeat(starts[first:-1], [len(each.keys) for each in batch])
            entries = keys.astype(np.uint64) << np.uint64(32) | places.astype(np.uint64)
            frames.write(own_frames.tobytes())
            for number, file in enumerate(parts):
                file.write(entries[keys % _PARTS == number].tobytes())
    return np.array(starts), np.array(loud)


def _best_of_each_pair(matches: np.ndarray) -> np.ndarray:
    matches = matches[np.lexsort((-matches["frames"], matches["second"], matches["first"]))]
    return matches[np.unique(matches["first"].astype(np.int64) << 32 | matches["second"], return_index=True)[1]]


@kernel
def _confirmed(entries: np.ndarray, frames: np.ndarray, starts: np.ndarray, loud: np.ndarray) -> np.ndarray:
    """Return a row of `MATCH` for each pair of equal keys whose utterances agree."""
    found, done, run = [(0, 0, 0, 0) for _ in range(0)], {int64(-1)}, 0
    for at in range(1, len(entries)):
        if entries[at] >> np.uint64(32) != entries[run] >> np.uint64(32):
            run = at
        for other in range(run, min(at, run + _EQUALS_TRIED)):
            here, there = int64(entries[other] & np.uint64(0xFFFFFFFF)), int64(entries[at] & np.uint64(0xFFFFFFFF))
            # A glance at the frames nearby rules out nearly all chance meetings.
            before, after = min(here, _GLANCE_FRAMES), min(len(frames) - there, _GLANCE_FRAMES + 1)
            if _compare(frames, here - before, there - before, before + after)[0] > _GLANCE_BITS:
                continue
            first, second = np.searchsorted(starts, here, "right") - 1, np.searchsorted(starts, there, "right") - 1
            if first == second or (first << 32) + second in done:
                continue
            shift = (here - starts[first]) - (there - starts[second])
            for tried in (shift, shift - 1, shift + 1):
                one, two = starts[first] + max(tried, 0), starts[second] + max(-tried, 0)
                differing, count = _compare(frames, one, two, min(starts[first + 1] - one, starts[second + 1] - two))
                needed = max(min(_ENOUGH_FRAMES, 0.7 * min(loud[first], loud[second])), _FEWEST_FRAMES)
                most = _MOST_DIFFERING_BITS
                if (
                    2 * count < _ENOUGH_FRAMES
                ):  # So brief a sound, one vowel perhaps, recurs by chance in longer speech.
                    needed, most = max(needed, 0.5 * max(loud[first], loud[second])), _MOST_IN_A_SHORT_MATCH
                if differing <= most and count >= needed:
                    found.append((int64(first), int64(second), int64(tried), int64(count)))
                    done.add(int64((first << 32) + second))
                    break
    rows = np.empty((len(found), 4), np.int64)
    for number, match in enumerate(found):
        rows[number] = match
    return rows


@inner_kernel
def _compare(frames: np.ndarray, one: int, two: int, length: int) -> tuple[float, int]:
    """Return the share of bits that differ in the frames that are loud in both runs, and the number of those frames."""
    differing = count = 0
    for step in range(length):
        if frames[one + step] != QUIET and frames[two + step] != QUIET:
            bits = int64(frames[one + step] ^ frames[two + step])
            bits -= bits >> 1 & 0x55555555
            bits = (bits & 0x33333333) + (bits >> 2 & 0x33333333)
            differing += ((bits + (bits >> 4)) & 0x0F0F0F0F) * 0x01010101 >> 24 & 0xFF
            count += 1
    return differing / (32 * max(count, 1)), count
