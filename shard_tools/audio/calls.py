"""Tell a call, which has another speaker on each of its two channels, from ordinary stereo.

In each band of frequencies, a channel's *lead* is how much louder its own sounds are than what the other channel has
at about that time. A gain or a filter on one channel raises one lead by as much as it lowers the other, so the sum of
the two leads measures their *separation*. It is near 0 for one voice, however that is panned, delayed, reverberated or
inverted. For a call it is twice the attenuation of the crosstalk. A voice is also well separated from hiss or from an
instrument, so each channel must have speech of its own as well.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.fft
import scipy.ndimage
import soxr
from numpy.lib.stride_tricks import sliding_window_view

from shard_tools.audio.recording import Recording

_RATE, _FRAME_SAMPLES, _STEP_SAMPLES = 8000, 512, 256
_EXCERPT_SECONDS, _MAX_EXCERPTS = 10, 60
_SPEECH_BINS = slice(8, 224)  # 125 to 3,500 Hz
_BAND_BINS = 4
_SILENT_POWER = 1e-7

_LEADING_SHARE = 0.25
_MIN_SEPARATION_DB, _MIN_SEPARATION_AT_DELAY_DB = 22.0, 10.0
_MAX_DELAY_FRAMES = 31
_OWN_MARGIN_DB = 6.0
# A codec leaves traces of the other channel in a dead one. They are faint, and never lead.
_MAX_IMBALANCE_DB, _MIN_LEAD_DB = 40.0, -10.0

_LOUD_RANGE_DB = 25.0
_PITCH_LAGS, _MIN_VOICING = slice(_RATE // 400, _RATE // 60), 0.4
_MIN_VOICED_FRAMES, _MIN_VOICED_SHARE = 4, 0.25
_SECOND_FRAMES, _MIN_DIP_DB = 31, 14.0
_ENVELOPE_BINS, _NOTE_FRAMES, _MAX_LIKENESS = 17, 5, 0.75


def is_call(recording: Recording, first: int, last: int) -> bool:
    """Return whether the two channels clearly carry different speech between the samples `first` and `last`."""
    if last - first < recording.rate / 2:
        return False
    left, right = (np.concatenate(list(_spectra(recording, first, last, channel))) for channel in (0, 1))
    left_lead, right_lead = _leads(left, right)
    if left_lead + right_lead < _MIN_SEPARATION_DB or min(left_lead, right_lead) < _MIN_LEAD_DB:
        return False
    if sum(_leads(left, np.roll(right, _delay(left, right), axis=0))) < _MIN_SEPARATION_AT_DELAY_DB:
        return False
    left_level, right_level = _decibels(left.sum(axis=1)), _decibels(right.sum(axis=1))
    if abs(left_level.max() - right_level.max()) > _MAX_IMBALANCE_DB:
        return False
    # A frame is a channel's own if it is well above what crosstalk from the other channel would give.
    is_left = left_level > right_level - right_lead + _OWN_MARGIN_DB
    is_right = right_level > left_level - left_lead + _OWN_MARGIN_DB
    return _is_speech(left, is_left) and _is_speech(right, is_right)


def _spectra(recording: Recording, first: int, last: int, channel: int) -> Iterator[np.ndarray]:
    """Yield the power spectra [frames, bins] of excerpts that cover a channel, or are spread evenly over a long one."""
    count = -((first - last) // (_EXCERPT_SECONDS * recording.rate))
    size = (last - first) // count
    for start in np.linspace(first, last - size, min(count, _MAX_EXCERPTS)).astype(int).tolist():
        samples = soxr.resample(recording.read(start, start + size, channel)[:, 0], recording.rate, _RATE, "LQ")
        frames = sliding_window_view(samples, _FRAME_SAMPLES)[::_STEP_SAMPLES]
        spectra = scipy.fft.rfft(frames * np.hanning(_FRAME_SAMPLES).astype(np.float32))
        yield np.abs(spectra[:, _SPEECH_BINS]) ** 2 + _SILENT_POWER


def _delay(left: np.ndarray, right: np.ndarray) -> int:
    """Return the shift of `right`, in frames, at which its harmonics are most like those of `left`."""
    first, second = _harmonics(left), _harmonics(right)
    shifts = range(-_MAX_DELAY_FRAMES, _MAX_DELAY_FRAMES + 1)
    return max(shifts, key=lambda shift: float(np.vdot(first, np.roll(second, shift, axis=0))))


def _leads(left: np.ndarray, right: np.ndarray) -> tuple[float, float]:
    """Return each channel's lead in decibels, averaged over the bands in which both have sound."""
    left, right = (each.reshape(len(each), -1, _BAND_BINS).sum(axis=2, dtype=np.float64) for each in (left, right))
    weights = np.sqrt(left.sum(axis=0) * right.sum(axis=0))
    leads = np.average([_band_leads(left, right), _band_leads(right, left)], axis=1, weights=weights)
    return float(leads[0]), float(leads[1])


def _band_leads(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return for each band by how much a quarter of the energy exceeds `other` in that frame and its neighbours."""
    excess = _decibels(own / scipy.ndimage.maximum_filter1d(other, 3, axis=0))
    order = np.argsort(-excess, axis=0)
    energy = np.cumsum(np.take_along_axis(own, order, axis=0), axis=0)
    ranks, bands = np.argmax(energy >= _LEADING_SHARE * energy[-1], axis=0), np.arange(own.shape[1])
    return excess[order[ranks, bands], bands]


def _is_speech(spectra: np.ndarray, is_own: np.ndarray) -> bool:
    """Return whether a channel's own frames are speech.

    Unlike noise and clicks, speech is mostly voiced. Unlike most music, it has a deep dip within any second, and its
    harmonics do not stay in place for the length of a note.
    """
    if not is_own.any():
        return False
    level = _decibels(spectra.sum(axis=1))
    is_loud = is_own & (level > np.percentile(level[is_own], 99) - _LOUD_RANGE_DB)
    correlation = scipy.fft.irfft(np.pad(spectra, ((0, 0), (_SPEECH_BINS.start, 0))), _FRAME_SAMPLES)
    is_voiced = is_loud & (correlation[:, _PITCH_LAGS].max(axis=1) > _MIN_VOICING * correlation[:, 0])
    if is_voiced.sum() < max(_MIN_VOICED_FRAMES, _MIN_VOICED_SHARE * is_loud.sum()):
        return False
    dips = level - scipy.ndimage.minimum_filter1d(level, _SECOND_FRAMES)
    return bool(np.median(dips[is_voiced]) > _MIN_DIP_DB and np.median(_likeness(spectra)[is_voiced]) < _MAX_LIKENESS)


def _likeness(spectra: np.ndarray) -> np.ndarray:
    """Return how well each frame's harmonics correlate with those a short note earlier, or else later."""
    harmonics = _harmonics(spectra)
    harmonics /= np.linalg.norm(harmonics, axis=1, keepdims=True) + _SILENT_POWER
    to_earlier = np.sum(harmonics * np.roll(harmonics, _NOTE_FRAMES, axis=0), axis=1)
    return np.maximum(to_earlier, np.roll(to_earlier, -_NOTE_FRAMES))


def _harmonics(spectra: np.ndarray) -> np.ndarray:
    """Return the spectra's fine structure, which is what remains without their envelope."""
    compressed = spectra**0.25
    return compressed - scipy.ndimage.uniform_filter1d(compressed, _ENVELOPE_BINS, axis=1)


def _decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(power)
