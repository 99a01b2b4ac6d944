"""How good a recording is: its level, clipping, noise and bandwidth."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.signal

_FRAME_SECONDS = 0.02
_SILENCE_DB = -100.0
_NOISE_PERCENTILE, _NOISE_FRAMES = 5, 3
_SPECTRUM_RANGE_DB, _ROUNDING_NOISE = 70, 4 * 2.0**-30 / 12  # four times the power that 16 bits add
_NEAR_PEAK, _LOWEST_CLIPPING_LEVEL = 0.995, 0.05


class Quality(NamedTuple):
    level_db: float
    """The mean power, relative to full scale."""
    clipped_share: float
    """The share of samples in flat runs at the peak. The peak need not be full scale."""
    snr_db: float
    """The power of the louder half of the frames above that of the quietest. Speech with no pause gets too little."""
    bandwidth_hz: float
    """The highest frequency that carries sound. A call that was resampled to 16 kHz has about 4,000."""


def measure_quality(samples: np.ndarray, rate: int) -> Quality:
    step = round(_FRAME_SECONDS * rate)
    padded = np.pad(samples - samples.mean(), (0, max(_NOISE_FRAMES * step - len(samples), 0)))
    powers = np.square(padded[: len(padded) // step * step].reshape(-1, step)).mean(axis=1)
    smoothed = np.convolve(powers, np.full(_NOISE_FRAMES, 1 / _NOISE_FRAMES), "valid")
    noise = np.percentile(smoothed, _NOISE_PERCENTILE)
    signal = powers[powers >= np.median(powers)].mean() - noise
    snr = max(_decibels(signal) - _decibels(noise), -10.0)
    return Quality(_decibels(powers.mean()), _clipped_share(samples), snr, _bandwidth(padded, rate))


def _clipped_share(samples: np.ndarray) -> float:
    peak = float(np.abs(samples).max())
    at_peak = np.abs(samples) >= _NEAR_PEAK * min(peak, 1.0)
    return (
        float(np.mean(at_peak[2:] & at_peak[1:-1] & at_peak[:-2]))
        if peak > _LOWEST_CLIPPING_LEVEL and len(samples) > 2
        else 0.0
    )


def _bandwidth(samples: np.ndarray, rate: int) -> float:
    size = min(2 ** round(math.log2(rate / 32)), len(samples))
    hertz, density = scipy.signal.welch(samples, rate, "blackmanharris", size, noverlap=0, detrend=False)
    floor = max(density.max() * 10 ** (-_SPECTRUM_RANGE_DB / 10), _ROUNDING_NOISE / (rate / 2))
    return float(hertz[density > floor].max(initial=0))


def _decibels(power: float) -> float:
    return max(10 * math.log10(max(power, 1e-30)), _SILENCE_DB)
