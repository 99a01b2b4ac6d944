"""Each kind of features as a torch module that ONNX can express: from [1, samples] at 16 kHz to [1, frames, width].

sherpa-onnx gives a network the waveform with its mean removed and a variance of 1. The original level is lost, so the
modules assume a usual one. Only Whisper's features, and a wav2vec 2.0 that does not normalise, depend on it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from shard_tools.errors import InputError
from sstream.features.frontend import MIN_VARIANCE
from sstream.features.spectral import FULL_SCALE, PREEMPHASIS, Fbank, mel_filters, povey_window

SAMPLE_RATE = 16000

_USUAL_LEVEL = 0.05  # the root mean square of speech
_WINDOW, _HOP, _FFT = 400, 160, 512


class MelEnergies(nn.Module):
    """One convolution applies `shaping` [FFT size, window] to each window and takes its Fourier transform.

    `filters` is [frequencies, bands]. Noise with the deviation `dither` is not added, but its mean energy is.
    """

    def __init__(self, shaping: np.ndarray, filters: np.ndarray, dither: float = 0) -> None:
        super().__init__()
        spectra = np.fft.rfft(shaping, axis=0)
        self.basis = constant(_USUAL_LEVEL * np.vstack([spectra.real, spectra.imag])[:, None])
        self.filters = constant(np.vstack([filters, filters]).T[..., None])
        self.noise = constant(dither**2 * np.square(np.abs(spectra)).sum(axis=1) @ filters)

    def forward(self, samples: torch.Tensor) -> torch.Tensor:
        parts = functional.conv1d(samples[:, None], self.basis, stride=_HOP)
        return functional.conv1d(parts.square(), self.filters, self.noise).mT


class KaldiFeatures(nn.Module):
    """Our own filterbanks or MFCCs, normalised over the utterance. A model for a lower rate uses the lower bands."""

    def __init__(self, frontend: Fbank) -> None:
        super().__init__()
        settings = frontend.settings
        filters = mel_filters(settings.bins, settings.rate, np.fft.rfftfreq(_FFT, 1 / SAMPLE_RATE)).T
        shaping = _kaldi_shaping(delay=round(SAMPLE_RATE / settings.rate))
        self.energies = MelEnergies(shaping, filters, settings.dither / FULL_SCALE)
        self.cepstra = constant(
            frontend.from_energies(np.exp(np.eye(settings.bins)))
        )  # It is linear in the logarithms.

    def forward(self, samples: torch.Tensor) -> torch.Tensor:
        features = _centred(self.energies(samples).clamp(min=1e-7).log() @ self.cepstra)
        return features * features.square().mean(dim=1, keepdim=True).clamp(min=MIN_VARIANCE).rsqrt()


class Samples(nn.Module):
    def __init__(self, extractor: Any) -> None:
        super().__init__()
        self.level = 1.0 if extractor.do_normalize else _USUAL_LEVEL

    def forward(self, samples: torch.Tensor) -> torch.Tensor:
        return self.level * samples


class WhisperFeatures(nn.Module):
    """These are [1, bands, frames], as Whisper takes them."""

    def __init__(self, extractor: Any) -> None:
        super().__init__()
        self.energies = MelEnergies(np.diag(np.hanning(_WINDOW + 1)[:-1]), extractor.mel_filters)

    def forward(self, samples: torch.Tensor) -> torch.Tensor:
        padded = functional.pad(samples, (_WINDOW // 2, _WINDOW // 2 - _HOP), "reflect")
        logs = self.energies(padded).clamp(min=1e-10).log10().mT
        return (logs.maximum(logs.max() - 8) + 4) / 4


class W2vBertFeatures(nn.Module):
    def __init__(self, extractor: Any) -> None:
        super().__init__()
        self.energies, self.stride = MelEnergies(_kaldi_shaping(), extractor.mel_filters), extractor.stride

    def forward(self, samples: torch.Tensor) -> torch.Tensor:
        logs = _centred(self.energies(samples).clamp(min=np.finfo(np.float32).eps).log())
        logs = logs * (logs.var(dim=1, keepdim=True) + 1e-7).rsqrt()
        groups = logs.shape[1] // self.stride
        return logs[:, : groups * self.stride].reshape(1, groups, self.stride * logs.shape[2])


class ParakeetFeatures(nn.Module):
    def __init__(self, extractor: Any) -> None:
        super().__init__()
        self.preemphasis = extractor.preemphasis or 0
        self.energies = MelEnergies(np.eye(_FFT, _WINDOW) * np.hanning(_WINDOW), extractor.mel_filters.numpy().T)

    def forward(self, samples: torch.Tensor) -> torch.Tensor:
        emphasised = samples - self.preemphasis * functional.pad(samples[:, :-1], (1, 0))
        padded = functional.pad(emphasised, (_WINDOW // 2, _WINDOW // 2 - _HOP))
        logs = _centred((self.energies(padded) + 2.0**-24).log())
        return logs / (logs.std(dim=1, keepdim=True) + 1e-5)


_BY_EXTRACTOR: dict[str, Callable[[Any], nn.Module]] = {
    "Wav2Vec2FeatureExtractor": Samples,
    "OmniASRFeatureExtractor": lambda extractor: nn.Sequential(Samples(extractor), nn.Unflatten(0, (1, 1))),
    "WhisperFeatureExtractor": WhisperFeatures,
    "SeamlessM4TFeatureExtractor": W2vBertFeatures,
    "ParakeetFeatureExtractor": ParakeetFeatures,
}


def features_like(extractor: Any) -> nn.Module:
    """Return the module that does what a feature extractor of transformers does."""
    if extractor.sampling_rate != SAMPLE_RATE:
        raise InputError(f"the model takes audio at {extractor.sampling_rate} Hz, and sherpa-onnx gives {SAMPLE_RATE}")
    if (name := type(extractor).__name__) not in _BY_EXTRACTOR:
        raise InputError(f"the model's features, those of {name}, cannot be written as ONNX")
    return _BY_EXTRACTOR[name](extractor)


def constant(array: np.ndarray) -> nn.Parameter:
    return nn.Parameter(torch.tensor(np.ascontiguousarray(array), dtype=torch.float32), requires_grad=False)


def _kaldi_shaping(delay: int = 1) -> np.ndarray:
    """Remove a window's mean, apply pre-emphasis and the taper, and scale to 16-bit samples."""
    identity = np.eye(_WINDOW)
    earlier = identity[np.maximum(np.arange(_WINDOW) - delay, 0)]
    tapered = povey_window(_WINDOW)[:, None] * (identity - PREEMPHASIS * earlier) @ (identity - 1 / _WINDOW)
    return np.asarray(FULL_SCALE * np.eye(_FFT, _WINDOW) @ tapered)


def _centred(frames: torch.Tensor) -> torch.Tensor:
    return frames - frames.mean(dim=1, keepdim=True)
