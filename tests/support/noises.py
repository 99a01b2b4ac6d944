"""Noises of several kinds at 16 kHz, each with a mean power of 1."""

import numpy as np
import scipy.signal

RATE = 16000


def white(speech, rng):
    return rng.standard_normal(len(speech), np.float32)


def pink(speech, rng):
    hertz = np.fft.rfftfreq(1 << 18, 1 / RATE)
    return _coloured(np.where(hertz < 50, 0, np.maximum(hertz, 50) ** -0.5), len(speech), rng)


def speech_shaped(speech, rng):
    """Steady noise with the spectrum of the speech, so that no band is clearer than another."""
    powers = scipy.signal.welch(speech[: 60 * RATE], nperseg=512)[1]
    return _coloured(np.interp(np.linspace(0, 256, (1 << 17) + 1), np.arange(257), powers**0.5), len(speech), rng)


def hum(speech, rng):
    """The mains at 50 Hz with its harmonics, over a little hiss."""
    second = sum(np.sin(2 * np.pi * 50 * n * np.arange(RATE) / RATE + n**2) / n for n in range(1, 20))
    return _unit(np.resize(second.astype(np.float32), len(speech)) + 0.03 * white(speech, rng))


def babble(speech, rng):
    return _unit(sum(np.roll(speech, rng.integers(len(speech))) for _ in range(6)))


def changing(speech, rng):
    """Pink noise whose level jumps every 7 s, to anything from a power of 1 down to 25 dB less."""
    gains = 10 ** (rng.uniform(-25, 0, len(speech) // (7 * RATE) + 1).astype(np.float32) / 20)
    return pink(speech, rng) * np.repeat(gains, 7 * RATE)[: len(speech)]


NOISES = {noise.__name__: noise for noise in (white, pink, speech_shaped, hum, babble, changing)}


def with_noise(speech, kind, decibels_below, rng):
    """Add noise that is this far below the mean power of the samples that are not digital silence."""
    return speech + NOISES[kind](speech, rng) * speech[speech != 0].std() * 10 ** (-decibels_below / 20)


def _coloured(amplitudes, samples, rng):
    period = np.fft.irfft(amplitudes * np.exp(2j * np.pi * rng.random(len(amplitudes))))
    return np.resize(_unit(period).astype(np.float32), samples)


def _unit(noise):
    return noise / noise.std()
