"""An acoustic fingerprint, which stays nearly the same when audio is recoded, resampled, scaled or cut elsewhere.

Each frame gives 32 bits (Haitsma and Kalker, 2002). A bit says whether the difference in level between two neighbouring
bands grows or shrinks over time, so a gain or a fixed filter changes none. The bands lie within a telephone's range.
Copies of one recording differ in under a fifth of their bits, and two readings of one sentence in nearly half.

Frames are computed every 8 ms, so that two copies have some with exactly the same bits wherever they were cut. The
frames whose least certain bits are the most certain are kept as keys to search by, since a copy is likeliest to have
those unchanged. Every fourth frame is kept to confirm a match.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.fft

SAMPLE_RATE = 8000
FRAME_SECONDS = 0.032
QUIET = 0
"""What stands for a frame that is too quiet for its bits to survive a codec."""

_WINDOW, _HOP, _KEPT_ONE_IN = 2048, 64, 4
_LAG = 12  # hops
_EDGES_HZ = np.geomspace(150, 2200, 34)
_LOUD_RANGE_DB, _BAND_RANGE_DB = 25, 30
_FEWEST_KEYS, _KEYS_A_SECOND, _WEAK_BITS = 150, 15, 4
_BLOCK_FRAMES = 4096


class Fingerprint(NamedTuple):
    """`frames` has the bits of every 32 ms. `keys` are bits to search by, from near the frames `positions`."""

    frames: np.ndarray
    keys: np.ndarray
    positions: np.ndarray

    @classmethod
    def of(cls, waveform: np.ndarray) -> Fingerprint:
        """Take samples at `SAMPLE_RATE`. Audio of under 0.4 s has no frames."""
        if len(waveform) < _WINDOW + _LAG * _HOP:
            return cls(*[np.zeros(0, np.uint32)] * 3)
        powers = _band_powers(waveform)
        totals = powers.sum(axis=1)
        levels = np.log(powers + totals[:, None] * 10 ** (-_BAND_RANGE_DB / 10) + 1e-20)
        slopes = np.diff(levels, axis=1)
        changes = slopes[_LAG:] - slopes[:-_LAG]
        bits = np.packbits(changes > 0, axis=1).view("<u4")[:, 0]
        is_loud = totals > max(np.percentile(totals, 95) * 10 ** (-_LOUD_RANGE_DB / 10), 1e-9)
        bits[~(is_loud[_LAG:] & is_loud[:-_LAG])] = QUIET
        margins = np.partition(np.abs(changes), _WEAK_BITS, axis=1)[:, :_WEAK_BITS].sum(axis=1)
        surest_first = np.flatnonzero(bits)[np.argsort(-margins[bits != QUIET], kind="stable")]
        distinct = surest_first[np.sort(np.unique(bits[surest_first], return_index=True)[1])]
        kept = np.sort(distinct[: max(_FEWEST_KEYS, round(_KEYS_A_SECOND * len(waveform) / SAMPLE_RATE))])
        return cls(bits[::_KEPT_ONE_IN], bits[kept], (kept // _KEPT_ONE_IN).astype(np.uint32))

    def encode(self) -> bytes:
        return np.concatenate([[len(self.frames)], *self], dtype="<u4", casting="unsafe").tobytes()

    @classmethod
    def decode(cls, data: bytes) -> Fingerprint:
        numbers = np.frombuffer(data, "<u4")
        end = 1 + int(numbers[0])
        middle = (end + len(numbers)) // 2
        return cls(numbers[1:end], numbers[end:middle], numbers[middle:])


def _band_powers(waveform: np.ndarray) -> np.ndarray:
    frames = np.lib.stride_tricks.sliding_window_view(waveform.astype(np.float32), _WINDOW)[::_HOP]
    edges, taper = np.rint(_EDGES_HZ * _WINDOW / SAMPLE_RATE).astype(int), np.hanning(_WINDOW).astype(np.float32)
    blocks = []
    for first in range(0, len(frames), _BLOCK_FRAMES):
        spectra = scipy.fft.rfft(frames[first : first + _BLOCK_FRAMES] * taper)[:, : edges[-1]]
        blocks.append(np.add.reduceat(spectra.real**2 + spectra.imag**2, edges[:-1], axis=1))
    return np.concatenate(blocks)
