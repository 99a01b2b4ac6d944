"""Load a pretrained network for decoding, and run it over utterances of any length in batches."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any, TypeVar

import numpy as np
import torch

from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.architectures import architecture_of
from sstream.pretrained.convolutions import speed_up_convolutions
from sstream.pretrained.loading import SAFELY, loading
from sstream.pretrained.long_audio import AudioWindow, audio_windows
from sstream.pretrained.precision import number_type_of, place
from sstream.runner.batches import DeviceBatches
from sstream.runner.runtime import Runtime

Frames = TypeVar("Frames", np.ndarray, torch.Tensor)

# The length of a frame is measured on this much more audio, which is a whole number of frames of 10, 20, ... 320 ms.
_MEASURED_SECONDS = 3.2
_ENOUGH_SECONDS = 0.16


class Framing:
    """Turns waveforms into the frames of `network`, a model of transformers. `silence` has its frames for silence.

    Without a `runtime`, the network stays in float32 on the CPU, and can still be trained and saved.
    """

    def __init__(self, model: PretrainedModel, network: Any, runtime: Runtime | None) -> None:
        import transformers

        speed_up_convolutions(network)
        with loading(model) as folder:
            self.extractor = transformers.AutoFeatureExtractor.from_pretrained(folder, **SAFELY)
            self.sample_rate: int = self.extractor.sampling_rate
            if runtime is None:
                self.network, runtime = (
                    architecture_of(model).plain_network(network.eval(), self.extractor),
                    Runtime("cpu"),
                )
            else:
                self.network = architecture_of(model).frame_network(network, self.extractor)
                device, number_type = runtime.torch_device, number_type_of(model, runtime)
                place(self.network, device, number_type, self.network.can_be_packed, self.network.exact_modules())
            short, self.silence = self._for_silence(1), self._for_silence(1 + _MEASURED_SECONDS)
        measured = _MEASURED_SECONDS / (more := len(self.silence) - len(short))
        self.frame_seconds = round(measured, 2) if abs(round(measured, 2) / measured - 1) * more < 1 else measured
        self._batches = DeviceBatches(runtime.torch_device, self.network.cpu_batch_seconds, runtime.batch_seconds)

    @torch.inference_mode()
    def __call__(self, waveforms: Sequence[np.ndarray], keep: Callable[[torch.Tensor], Frames]) -> list[list[Frames]]:
        """Return the frames of each waveform, in a piece for each of its windows.

        `keep` turns a batch's [rows, frames, width] into what is wanted of it, with the same first two dimensions.
        """
        rate, windows = self.sample_rate, list(map(self._windows, waveforms))

        def run(batch: list[AudioWindow]) -> list[Frames]:
            outputs, lengths = self.network([window.samples for window in batch])
            return [
                row[:length][window.kept] for row, length, window in zip(keep(outputs), lengths, batch, strict=True)
            ]

        flat = [window for own in windows for window in own]
        pieces = iter(self._batches.map(run, flat, [len(window.samples) / rate for window in flat]))
        return [list(islice(pieces, len(own))) for own in windows]

    def _windows(self, waveform: np.ndarray) -> list[AudioWindow]:
        """Convolutions without padding need a few frames, so a very short waveform is filled up with zeros."""
        lacking = round(min(4 * self.frame_seconds, _ENOUGH_SECONDS) * self.sample_rate) - len(waveform)
        waveform = np.pad(waveform, (0, lacking)) if lacking > 0 else waveform
        return list(audio_windows(waveform, self.sample_rate, self.frame_seconds, self.network.window_seconds))

    @torch.no_grad()
    def _for_silence(self, seconds: float) -> np.ndarray:
        outputs, [length] = self.network([np.zeros(round(seconds * self.sample_rate), np.float32)])
        return outputs[0, :length].float().cpu().numpy()
