"""The frozen encoder of Whisper, wav2vec 2.0, HuBERT or WavLM, as a frontend for our own networks."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from shard_tools.audio.matrices import is_matrix
from shard_tools.audio.waveform import read_waveform
from shard_tools.errors import InputError
from sstream.features.frontend import Frontend, RawFeatures, Speaker, audio_status
from sstream.features.pitch import pitch_features
from sstream.features.settings import FRAME_SECONDS
from sstream.features.spectral import FULL_SCALE
from sstream.models.model import Model
from sstream.pretrained.convolutions import speed_up_convolutions
from sstream.pretrained.files import ENCODER_FRAME_SECONDS, SAFELY, check_weights, loading, require_libraries
from sstream.pretrained.int8 import use_int8
from sstream.pretrained.long_audio import frames_in_windows
from sstream.tensors import Tensors

FRAMES_PER_ENCODER_FRAME = round(ENCODER_FRAME_SECONDS / FRAME_SECONDS)
_PITCH_GAIN = 4  # The discriminants have a variance of 1, and Kaldi's pitch features a much smaller one.


class Encoder:
    """It runs on the true length of an utterance, on a GPU if one is visible, and else in int8."""

    def __init__(self, network: Any, extractor: Any) -> None:
        speed_up_convolutions(network)
        self._network = network.to("cuda" if torch.cuda.is_available() else "cpu").eval()
        use_int8(network.requires_grad_(False))
        self._extractor, self._is_whisper = extractor, network.config.model_type == "whisper"
        self._layers = network.layers if self._is_whisper else network.encoder.layers
        self.sample_rate: int = extractor.sampling_rate

    @classmethod
    def load(cls, model: Model) -> Encoder:
        """Take the encoder out of a pretrained model."""
        import transformers

        with loading(model) as folder:
            extractor = transformers.AutoFeatureExtractor.from_pretrained(folder, **SAFELY)
            network, report = transformers.AutoModel.from_pretrained(
                folder, use_safetensors=True, dtype=torch.float32, output_loading_info=True, **SAFELY
            )
        check_weights(model, report)
        return cls(network.encoder if network.config.model_type == "whisper" else network, extractor)

    @classmethod
    def from_tensors(cls, part: Tensors) -> Encoder:
        import transformers
        from transformers.models.whisper.modeling_whisper import WhisperEncoder

        config = transformers.AutoConfig.for_model(**part.info["config"])
        is_whisper = config.model_type == "whisper"
        with torch.random.fork_rng(devices=[]):
            network = WhisperEncoder(config) if is_whisper else transformers.AutoModel.from_config(config)
        weights = {name: array for name, array in part.arrays.items() if name.startswith("network/")}
        network.load_state_dict({name.removeprefix("network/"): torch.tensor(array) for name, array in weights.items()})
        extractor = transformers.WhisperFeatureExtractor if is_whisper else transformers.Wav2Vec2FeatureExtractor
        return cls(network, extractor.from_dict(part.info["extractor"]))

    @property
    def depth(self) -> int:
        return len(self._layers)

    def to_tensors(self, layer: int) -> Tensors:
        """Drop the layers above `layer`, and return the rest in half precision."""
        del self._layers[layer:]
        config = self._network.config.to_dict() | {"encoder_layers" if self._is_whisper else "num_hidden_layers": layer}
        del config["_name_or_path"]
        arrays = {f"network/{name}": each.half().cpu().numpy() for name, each in self._network.state_dict().items()}
        return Tensors(arrays, {"config": config, "extractor": self._extractor.to_dict()})

    def __call__(self, waveform: np.ndarray, first_layer: int = 1) -> np.ndarray:
        """Return [frames, layers, width]: the output of each layer from `first_layer` on, with a layer norm."""

        def run(window: np.ndarray) -> np.ndarray:
            outputs = torch.stack(self._layer_outputs(window)[first_layer - 1 :], dim=2)[0]
            return functional.layer_norm(outputs, outputs.shape[-1:]).cpu().numpy()

        return frames_in_windows(run, waveform, self.sample_rate, ENCODER_FRAME_SECONDS)

    @torch.inference_mode()
    def _layer_outputs(self, waveform: np.ndarray) -> list[torch.Tensor]:
        network, outputs = self._network, list[torch.Tensor]()
        inputs = self._extractor(waveform, sampling_rate=self.sample_rate, padding="longest", return_tensors="pt")
        inputs = inputs[self._extractor.model_input_names[0]].to(network.device)

        def keep(layer: Any, given: Any, output: Any) -> None:
            outputs.append(output[0] if isinstance(output, tuple) else output)

        hooks = [layer.register_forward_hook(keep) for layer in self._layers]
        if self._is_whisper:  # Its own `forward` insists on 30 s.
            hidden = functional.gelu(network.conv2(functional.gelu(network.conv1(inputs)))).mT
            hidden = hidden + network.embed_positions.weight[: hidden.shape[1]]
            for layer in self._layers:
                layer(outputs[-1] if outputs else hidden, None)
        else:
            network(inputs)
        for hook in hooks:
            hook.remove()
        return outputs


@dataclass(frozen=True)
class EncoderFrontend(Frontend):
    """The last layer of `model`'s encoder, projected onto its linear discriminants, and pitch if that is set.

    A feature layer stores a frame for every 20 ms, and reading it needs no `model`.
    """

    model: Model | None = None

    def extract(self, audio: bytes | Path, speed: float = 1.0) -> RawFeatures:
        if is_matrix(audio):
            raise InputError("the corpus holds features from feats.scp, and a pretrained encoder needs audio")
        if self.model is None:
            advice = "make a layer with `sstream features --model MODEL`, and leave its speed at 1"
            raise InputError(f"an encoder's features are computed once, and not on the fly: {advice}")
        arrays, waveform = self.model.encoder.arrays, read_waveform(audio, self._encoder.sample_rate, speed)
        frames = self._encoder(waveform, self._encoder.depth)[:, 0]
        status = audio_status(waveform, round(len(waveform) / self._encoder.sample_rate / FRAME_SECONDS))
        matrix = (frames - arrays["mean"]) @ arrays["projection"]
        if self.settings.pitch:
            samples, count = waveform * FULL_SCALE, FRAMES_PER_ENCODER_FRAME * len(matrix)
            pitch = pitch_features(samples, self._encoder.sample_rate, count)[::FRAMES_PER_ENCODER_FRAME]
            matrix = np.hstack([matrix, _PITCH_GAIN * pitch])
        return RawFeatures(matrix, status)

    def normalize(self, matrix: np.ndarray, speaker: Speaker) -> np.ndarray:
        """Repeat the frames to the rate of all other features. The encoder has dealt with the speaker already."""
        return np.repeat(matrix, FRAMES_PER_ENCODER_FRAME, axis=0)

    @cached_property
    def _encoder(self) -> Encoder:
        assert self.model is not None
        require_libraries()
        return Encoder.from_tensors(self.model.encoder)
