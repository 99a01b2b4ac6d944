"""Log mel filterbank energies and cepstra, as Kaldi's defaults compute them (with C0, not energy)."""

from __future__ import annotations

from functools import cache

import numpy as np
import scipy.fft
import scipy.ndimage

from shard_tools.errors import InputError
from sstream.features.frontend import Frontend, RawFeatures, audio_status
from sstream.features.pitch import PITCH_FEATURES, pitch_features
from sstream.features.plp import plp_cepstra
from sstream.features.settings import CEPSTRA, FRAME_SECONDS, FeatureSettings
from sstream.kernel import vector_kernel

_WINDOW_SECONDS = 0.025
WINDOW_CENTRE = _WINDOW_SECONDS / 2 / FRAME_SECONDS  # in frames, from the start of a frame's window
PREEMPHASIS = 0.97
_LOW_HZ = 20.0
_LIFTER = 22
_MAX_BINS = 128
FULL_SCALE = 32768
_BLOCK_FRAMES = 256  # keeps the spectra in the processor's cache


class Fbank(Frontend):
    """Log mel energies, with a frame for every window that fits wholly in the waveform."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not CEPSTRA <= self.settings.bins <= _MAX_BINS:
            raise InputError(f"features: there must be {CEPSTRA} to {_MAX_BINS} bins")

    @property
    def is_spectrum(self) -> bool:
        return not self.settings.pitch and not self.settings.deltas

    def compute(self, signal: np.ndarray) -> RawFeatures:
        settings = self.settings
        samples = _scale_and_dither(np.ascontiguousarray(signal, np.float32), _noise(), np.float32(settings.dither))
        matrix = self.from_energies(_mel_energies(samples, settings))
        if settings.pitch:
            matrix = np.hstack([matrix, pitch_features(samples, settings.rate, len(matrix))])
        return RawFeatures(matrix, audio_status(signal, len(matrix)))

    def from_energies(self, energies: np.ndarray) -> np.ndarray:
        return np.log(energies)


class Mfcc(Fbank):
    takes_transform = True

    @property
    def is_spectrum(self) -> bool:
        return False

    @property
    def raw_dimension(self) -> int:
        return CEPSTRA + PITCH_FEATURES * self.settings.pitch

    def from_energies(self, energies: np.ndarray) -> np.ndarray:
        lifter = 1 + _LIFTER / 2 * np.sin(np.pi * np.arange(CEPSTRA, dtype=np.float32) / _LIFTER)
        return self.cepstra(energies) * lifter

    def cepstra(self, energies: np.ndarray) -> np.ndarray:
        return scipy.fft.dct(np.log(energies), norm="ortho")[:, :CEPSTRA]


class Plp(Mfcc):
    def cepstra(self, energies: np.ndarray) -> np.ndarray:
        return plp_cepstra(energies, 700 * np.expm1(_band_edges(self.settings.bins, self.settings.rate)[1:-1]), CEPSTRA)


def _mel_energies(samples: np.ndarray, settings: FeatureSettings) -> np.ndarray:
    length, shift = int(settings.rate * _WINDOW_SECONDS), int(settings.rate * FRAME_SECONDS)
    size = 1 << (length - 1).bit_length()
    window, banks = povey_window(length), _mel_banks(settings.bins, settings.rate, size)
    energies = np.empty((max((len(samples) - length) // shift + 1, 0), settings.bins), np.float32)
    frames = np.zeros((min(len(energies), _BLOCK_FRAMES), size), np.float32)
    for first in range(0, len(energies), _BLOCK_FRAMES):
        block = energies[first : first + _BLOCK_FRAMES]
        _cut_frames(samples[first * shift :], shift, window, frames[: len(block)])
        _sum_bands(scipy.fft.rfft(frames[: len(block)]).view(np.float32), *banks, block)
    return np.maximum(energies, np.finfo(np.float32).eps, out=energies)


@cache
def _noise() -> np.ndarray:
    """Return the dither, which keeps digital silence from being an outlier. It is fixed, so features reproduce."""
    return np.random.RandomState(0).standard_normal(65537).astype(np.float32)


@cache
def povey_window(length: int) -> np.ndarray:
    return (np.hanning(length) ** 0.85).astype(np.float32)


def _band_edges(bins: int, rate: int) -> np.ndarray:
    """Return the edges of the mel bands, in mels up to a constant factor."""
    return np.linspace(np.log1p(_LOW_HZ / 700), np.log1p(rate / 2 / 700), bins + 2)


def mel_filters(bins: int, rate: int, frequencies: np.ndarray) -> np.ndarray:
    """Return triangular filters [bins, frequencies] of equal width in mels, from _LOW_HZ to half the sample rate."""
    edges = _band_edges(bins, rate)
    return np.asarray(
        np.maximum(1 - np.abs(np.log1p(frequencies / 700) - edges[1:-1, None]) / (edges[1] - edges[0]), 0)
    )


@cache
def _mel_banks(bins: int, rate: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the mel filters, and the range of spectrum entries that each covers.

    Every weight comes twice: for the real and for the imaginary part of its frequency.
    """
    frequencies, edges = scipy.fft.rfftfreq(size, 1 / rate).repeat(2), _band_edges(bins, rate)
    ranges = np.searchsorted(np.log1p(frequencies / 700), np.column_stack([edges[:-2], edges[2:]])).astype(np.uint64)
    return mel_filters(bins, rate, frequencies).astype(np.float32), ranges


@vector_kernel
def _scale_and_dither(waveform: np.ndarray, noise: np.ndarray, amount: np.float32) -> np.ndarray:
    samples = np.empty_like(waveform)
    for first in range(0, len(waveform), len(noise)):
        source = waveform[first : first + len(noise)]
        target = samples[first : first + len(noise)]
        for n in range(len(source)):
            target[n] = source[n] * np.float32(FULL_SCALE) + amount * noise[n]
    return samples


@vector_kernel
def _cut_frames(samples: np.ndarray, shift: int, window: np.ndarray, frames: np.ndarray) -> None:
    """Fill `frames` with mean-removed, pre-emphasised and windowed samples. The FFT's padding is left alone."""
    emphasis = np.float32(PREEMPHASIS)
    for number in range(len(frames)):
        piece = samples[number * shift : number * shift + len(window)]
        frame = frames[number]
        total = np.float32(0)
        for n in range(len(piece)):
            total += piece[n]
        offset = np.float32(total / len(piece) * (1 - PREEMPHASIS))
        frame[0] = (piece[0] - emphasis * piece[0] - offset) * window[0]
        earlier, later, shape, rest = piece[:-1], piece[1:], window[1:], frame[1:]
        for n in range(len(later)):
            rest[n] = (later[n] - emphasis * earlier[n] - offset) * shape[n]


@vector_kernel
def _sum_bands(spectra: np.ndarray, weights: np.ndarray, ranges: np.ndarray, energies: np.ndarray) -> None:
    for frame in range(len(spectra)):
        for band in range(len(weights)):
            total = np.float32(0)
            for n in range(ranges[band, 0], ranges[band, 1]):
                total += weights[band, n] * spectra[frame, n] * spectra[frame, n]
            energies[frame, band] = total
