"""Voice activity detection with the weights of Silero VAD (MIT licence), which the package silero-vad ships.

The network runs here in torch, from its safetensors file. The package's own loaders would need a pickle, or ONNX
Runtime, which reports telemetry.
"""

from __future__ import annotations

import importlib.util
from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from scipy import ndimage
from torch.nn import functional

SAMPLE_RATE = 16000
STEP = 512
STEP_SECONDS = STEP / SAMPLE_RATE

_CONTEXT, _HOP, _STRIDES = 64, 128, (1, 2, 2, 1)
_BLOCK_STEPS = 1000
_LEVEL, _LEVEL_STEPS, _RAMP_STEPS = 0.05, 31, 5
_MAX_GAIN, _MAX_GAIN_OVER_LOUDEST = 300, 15


class VoiceActivity:
    def __init__(self) -> None:
        package = importlib.util.find_spec("silero_vad")
        assert package is not None and package.origin is not None
        self._weights = safetensors.torch.load_file(Path(package.origin).parent / "data/silero_vad_16k.safetensors")
        self._lstm = torch.nn.LSTM(128, 128)
        self._lstm.load_state_dict({name: self._weights[f"lstm_cell.{name[:-3]}"] for name in self._lstm.state_dict()})

    @torch.inference_mode()
    def __call__(self, waveform: np.ndarray) -> np.ndarray:
        """Return the probability of speech in each `STEP` samples."""
        padded = torch.from_numpy(np.pad(_levelled(np.pad(waveform, (0, -len(waveform) % STEP))), (_CONTEXT, 0)))
        probabilities, state = [], None
        for block in padded.unfold(0, _CONTEXT + STEP, STEP).split(_BLOCK_STEPS):
            spectra = functional.conv1d(
                functional.pad(block[:, None], (0, _CONTEXT), "reflect"), self._weights["stft_conv.weight"], stride=_HOP
            )
            hidden = torch.hypot(*spectra.chunk(2, dim=1))
            for number, stride in enumerate(_STRIDES, 1):
                hidden = functional.conv1d(hidden, *self._layer(f"conv{number}"), stride=stride, padding=1).relu()
            hidden, state = self._lstm(hidden[..., 0], state)
            probabilities.append(
                functional.conv1d(hidden.relu()[..., None], *self._layer("final_conv")).sigmoid().flatten()
            )
        return torch.cat(probabilities).numpy()

    def _layer(self, name: str) -> tuple[torch.Tensor, torch.Tensor]:
        return self._weights[f"{name}.weight"], self._weights[f"{name}.bias"]


def _levelled(waveform: np.ndarray) -> np.ndarray:
    """Raise the quiet seconds of a waveform of whole steps, since Silero misses a quiet speaker after a loud one."""
    levels = ndimage.maximum_filter1d(waveform.reshape(-1, STEP).std(axis=1), _LEVEL_STEPS)
    target = max(levels.max() / 2, _LEVEL)
    lowest = max(levels.max() / 2 / _MAX_GAIN_OVER_LOUDEST, _LEVEL / _MAX_GAIN)
    gains = target / np.clip(ndimage.uniform_filter1d(levels, _RAMP_STEPS), lowest, target)
    return waveform * ndimage.uniform_filter1d(np.repeat(gains, STEP), STEP)
