"""Speaker embeddings from Resemblyzer's encoder (Wan and others, 2018; Apache-2.0), which that package ships.

Its file is a pickle, which is never unpickled here: once its hash is checked, the weights are read at their offsets.
"""

from __future__ import annotations

import importlib.util
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch.nn import functional

from shard_tools.errors import InputError
from shard_tools.manifest import sha256

SAMPLE_RATE, WIDTH = 16000, 256
SECONDS = 1.6
"""It was trained on stretches of this length."""

_WINDOW, _HOP, _BANDS = 400, 160, 40
_LEVEL = 10 ** (-30 / 20)
_SHA256 = "39373b86598fa3da9fcddee6142382efe09777e8d37dc9c0561f41f0070f134e"
_LSTM_OFFSETS = {  # for each of the three layers
    "weight_ih": (269883, 1482299, 3579451),
    "weight_hh": (433723, 2530875, 4628027),
    "bias_ih": (5676603, 5684795, 5692987),
    "bias_hh": (5680699, 5688891, 5697083),
}
_LINEAR_OFFSETS = {"weight": 7731, "bias": 6699}


def require_speaker_libraries() -> None:
    if not all(map(importlib.util.find_spec, ("resemblyzer", "onnx", "transformers"))):
        raise InputError("--diarize needs more libraries: install sstream with the extra `speakers` or `all`")


class SpeakerEmbedding:
    def __init__(self) -> None:
        from transformers.audio_utils import mel_filter_bank

        package = importlib.util.find_spec("resemblyzer")
        assert package is not None and package.origin is not None
        data = (file := Path(package.origin).parent / "pretrained.pt").read_bytes()
        if sha256(data) != _SHA256:
            raise InputError(f"{file} is not the file of Resemblyzer 0.1.4: install that version again")
        self._lstm = torch.nn.LSTM(_BANDS, WIDTH, 3, batch_first=True, device="meta")
        self._linear = torch.nn.Linear(WIDTH, WIDTH, device="meta")
        offsets = {f"{name}_l{n}": at for name, own in _LSTM_OFFSETS.items() for n, at in enumerate(own)}
        for module, places in (self._lstm, offsets), (self._linear, _LINEAR_OFFSETS):
            weights = {
                name: torch.tensor(np.frombuffer(data, "<f4", each.numel(), places[name]).copy()).view(each.shape)
                for name, each in module.state_dict().items()
            }
            module.load_state_dict(weights, assign=True)
        bank = mel_filter_bank(_WINDOW // 2 + 1, _BANDS, 0, SAMPLE_RATE / 2, SAMPLE_RATE, "slaney", "slaney")
        self._filters = torch.tensor(bank, dtype=torch.float32)

    @torch.inference_mode()
    def __call__(self, waveforms: Sequence[np.ndarray]) -> np.ndarray:
        """Return an embedding of length 1 for each waveform of up to `SECONDS`. A shorter one is repeated."""
        samples = torch.from_numpy(np.stack([np.resize(each, round(SECONDS * SAMPLE_RATE)) for each in waveforms]))
        samples = samples * (_LEVEL / samples.square().mean(dim=1, keepdim=True).sqrt().clamp(min=1e-6))
        spectra = torch.stft(samples, _WINDOW, _HOP, window=torch.hann_window(_WINDOW), return_complex=True)
        powers = (spectra.real.square() + spectra.imag.square()).mT @ self._filters
        return functional.normalize(self._linear(self._lstm(powers)[1][0][-1]).relu()).numpy()
