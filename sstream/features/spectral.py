"""Log mel filterbank energies and MFCCs, as Kaldi's defaults compute them (MFCCs with C0, not energy)."""

from __future__ import annotations

from functools import cache
from typing import Literal, Self

import numpy as np
import scipy.fft
import scipy.ndimage
from pydantic import Field, NonNegativeFloat, model_validator

from sstream.kernel import vector_kernel
from sstream.settings import Settings

FRAME_SECONDS = 0.01
_WINDOW_SECONDS = 0.025
WINDOW_CENTRE = _WINDOW_SECONDS / 2 / FRAME_SECONDS  # in frames, from the start of a frame's window
_PREEMPHASIS = 0.97
_LOW_HZ = 20.0
_CEPSTRA = 13
_MAX_BINS = 128
_LIFTER = 22
_FULL_SCALE = 32768
_BLOCK_FRAMES = 256  # keeps the spectra in the processor's cache


class FeatureSettings(Settings):
    kind: Literal["fbank", "mfcc", "stored"] = Field(
        default="fbank", description="A corpus packed from feats.scp has its own, `stored`."
    )
    bins: int = Field(default=40, ge=1, le=4096, description="Mel bands.")
    deltas: bool = Field(default=False, description="Append deltas and double deltas.")
    sample_rate: int | None = Field(
        default=None,
        ge=4000,
        le=48000,
        description="Audio is resampled to this; by default the transcribed audio's, up to 16000.",
    )
    dither: NonNegativeFloat = Field(
        default=1.0, description="Fixed noise added to the audio, in steps of 16-bit samples."
    )

    @model_validator(mode="after")
    def _check_bins(self) -> Self:
        if self.kind != "stored" and not _CEPSTRA <= self.bins <= _MAX_BINS:
            raise ValueError(f"there must be {_CEPSTRA} to {_MAX_BINS} bins")
        return self

    @property
    def rate(self) -> int:
        return self.sample_rate or 16000

    @property
    def raw_dimension(self) -> int:
        return _CEPSTRA if self.kind == "mfcc" else self.bins

    @property
    def dimension(self) -> int:
        return self.raw_dimension * (3 if self.deltas else 1)


def compute_features(waveform: np.ndarray, settings: FeatureSettings) -> np.ndarray:
    """[frames, raw_dimension], for every window that fits wholly in the waveform."""
    fbank = np.log(mel_energies(waveform, settings))
    if settings.kind == "fbank":
        return fbank
    lifter = 1 + _LIFTER / 2 * np.sin(np.pi * np.arange(_CEPSTRA, dtype=np.float32) / _LIFTER)
    return scipy.fft.dct(fbank, norm="ortho")[:, :_CEPSTRA] * lifter


def mel_energies(waveform: np.ndarray, settings: FeatureSettings) -> np.ndarray:
    length, shift = int(settings.rate * _WINDOW_SECONDS), int(settings.rate * FRAME_SECONDS)
    size = 1 << (length - 1).bit_length()
    window, banks = _povey_window(length), _mel_banks(settings.bins, settings.rate, size)
    samples = _scale_and_dither(np.ascontiguousarray(waveform, np.float32), _noise(), np.float32(settings.dither))
    energies = np.empty((max((len(samples) - length) // shift + 1, 0), settings.bins), np.float32)
    frames = np.zeros((min(len(energies), _BLOCK_FRAMES), size), np.float32)
    for first in range(0, len(energies), _BLOCK_FRAMES):
        block = energies[first : first + _BLOCK_FRAMES]
        _cut_frames(samples[first * shift :], shift, window, frames[: len(block)])
        _sum_bands(scipy.fft.rfft(frames[: len(block)]).view(np.float32), *banks, block)
    return np.maximum(energies, np.finfo(np.float32).eps, out=energies)


def add_deltas(features: np.ndarray) -> np.ndarray:
    slope = np.arange(-2, 3) / 10
    filters = slope, np.convolve(slope, slope)
    return np.hstack([features, *(scipy.ndimage.correlate1d(features, f, axis=0, mode="nearest") for f in filters)])


@cache
def _noise() -> np.ndarray:
    """Always the same, so that features can be reproduced. It keeps digital silence from being an outlier."""
    return np.random.RandomState(0).standard_normal(65537).astype(np.float32)


@cache
def _povey_window(length: int) -> np.ndarray:
    return (np.hanning(length) ** 0.85).astype(np.float32)


@cache
def _mel_banks(bins: int, rate: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Triangles of equal width on the mel scale, from _LOW_HZ to half the sample rate, and the range that each covers.

    Every weight comes twice: for the real and for the imaginary part of its frequency.
    """
    mels = np.log1p(scipy.fft.rfftfreq(size, 1 / rate) / 700).repeat(2)
    edges, step = np.linspace(np.log1p(_LOW_HZ / 700), mels[-1], bins + 2, retstep=True)
    ranges = np.searchsorted(mels, np.column_stack([edges[:-2], edges[2:]])).astype(np.uint64)
    return np.maximum(1 - np.abs(mels - edges[1:-1, None]) / step, 0).astype(np.float32), ranges


@vector_kernel
def _scale_and_dither(waveform: np.ndarray, noise: np.ndarray, amount: np.float32) -> np.ndarray:
    samples = np.empty_like(waveform)
    for first in range(0, len(waveform), len(noise)):
        source, target = waveform[first : first + len(noise)], samples[first : first + len(noise)]
        for n in range(len(source)):
            target[n] = source[n] * np.float32(_FULL_SCALE) + amount * noise[n]
    return samples


@vector_kernel
def _cut_frames(samples: np.ndarray, shift: int, window: np.ndarray, frames: np.ndarray) -> None:
    """Frames less their mean, pre-emphasised and windowed. What lies past the window is left alone."""
    emphasis = np.float32(_PREEMPHASIS)
    for number in range(len(frames)):
        piece, frame, total = samples[number * shift : number * shift + len(window)], frames[number], np.float32(0)
        for n in range(len(piece)):
            total += piece[n]
        offset = np.float32(total / len(piece) * (1 - _PREEMPHASIS))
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
