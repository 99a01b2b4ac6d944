"""The frozen encoder of Whisper, wav2vec 2.0, HuBERT or WavLM, as the source of features for our own networks."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from sstream.features.encoder import ENCODER_FRAME_SECONDS
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.architectures import ARCHITECTURES, architecture_of
from sstream.pretrained.convolutions import speed_up_convolutions
from sstream.pretrained.int8 import use_int8
from sstream.pretrained.loading import SAFELY, loading, require_libraries
from sstream.pretrained.long_audio import frames_in_windows
from sstream.runner.runtime import Runtime
from sstream.tensors import Tensors


class LayeredEncoder:
    """Gives the output of each layer. It runs on the true length of an utterance, and on a CPU in int8 by default."""

    def __init__(self, network: Any, extractor: Any, runtime: Runtime) -> None:
        speed_up_convolutions(network)
        self._network = network.to(runtime.torch_device).eval().requires_grad_(False)
        if runtime.number_type in (None, "int8"):
            use_int8(network)
        self._extractor, self._architecture = extractor, ARCHITECTURES[network.config.model_type]
        self._layers = self._architecture.layers(network)
        self.sample_rate: int = extractor.sampling_rate

    @classmethod
    def load(cls, model: PretrainedModel, runtime: Runtime) -> LayeredEncoder:
        """Take the encoder out of a pretrained model."""
        import transformers

        with loading(model) as folder:
            extractor = transformers.AutoFeatureExtractor.from_pretrained(folder, **SAFELY)
        return cls(architecture_of(model).load_encoder(model), extractor, runtime)

    @classmethod
    def from_tensors(cls, part: Tensors, runtime: Runtime) -> LayeredEncoder:
        require_libraries()
        import transformers

        config = transformers.AutoConfig.for_model(**part.info["config"])
        with torch.random.fork_rng(devices=[]):
            network, extractor = ARCHITECTURES[config.model_type].new_encoder(config, part.info["extractor"])
        weights = {name: array for name, array in part.arrays.items() if name.startswith("network/")}
        network.load_state_dict({name.removeprefix("network/"): torch.tensor(array) for name, array in weights.items()})
        return cls(network, extractor, runtime)

    @property
    def depth(self) -> int:
        return len(self._layers)

    def to_tensors(self, layer: int) -> Tensors:
        """Drop the layers above `layer`, and return the rest in half precision."""
        del self._layers[layer:]
        config = self._network.config.to_dict() | {self._architecture.depth_setting: layer}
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
        self._architecture.run_encoder(network, inputs)
        for hook in hooks:
            hook.remove()
        return outputs


@dataclass(frozen=True)
class ProjectedEncoder:
    """A hybrid model's part `encoder`: its last layer, projected onto linear discriminants. It loads on first use."""

    part: Tensors
    runtime: Runtime

    @property
    def sample_rate(self) -> int:
        return int(self.part.info["extractor"]["sampling_rate"])

    def __call__(self, waveform: np.ndarray) -> np.ndarray:
        frames = self._layered(waveform, self._layered.depth)[:, 0]
        return np.asarray((frames - self.part.arrays["mean"]) @ self.part.arrays["projection"])

    @cached_property
    def _layered(self) -> LayeredEncoder:
        return LayeredEncoder.from_tensors(self.part, self.runtime)
