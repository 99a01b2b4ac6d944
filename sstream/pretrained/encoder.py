"""A pretrained encoder as the source of features for our own networks."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any, Self

import numpy as np
import torch
from torch.nn import functional

from sstream.features.encoder import ENCODER_FRAME_SECONDS
from sstream.features.frontend import MIN_FRAMES
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.architectures import ARCHITECTURES, architecture_of
from sstream.pretrained.loading import SAFELY, loading, require_libraries
from sstream.pretrained.long_audio import WINDOW_SECONDS, frames_in_windows
from sstream.pretrained.precision import place
from sstream.runner.runtime import NumberType, Runtime, has_bfloat16
from sstream.tensors import Tensors


class LayeredEncoder:
    """Gives the output of each layer, on the true length of an utterance. It starts in float32 on the CPU.

    Unless it `is_plain`, some of the library's modules are replaced by faster ones.
    """

    def __init__(self, network: Any, extractor: Any, is_plain: bool = False) -> None:
        self.network, self.architecture = network.eval().requires_grad_(False), ARCHITECTURES[network.config.model_type]
        if not is_plain:
            self.architecture.speed_up_encoder(network)
        self.layers, self.extractor = self.architecture.layers(network), extractor
        self.sample_rate: int = extractor.sampling_rate
        seconds = self.architecture.encoder_frame_seconds(network.config.to_dict(), self.sample_rate)
        self.repeats = round(seconds / ENCODER_FRAME_SECONDS)
        """How many frames of 20 ms one of its own frames lasts."""

    @classmethod
    def load(cls, model: PretrainedModel) -> LayeredEncoder:
        """Take the encoder out of a pretrained model."""
        import transformers

        with loading(model) as folder:
            extractor = transformers.AutoFeatureExtractor.from_pretrained(folder, **SAFELY)
        return cls(architecture_of(model).load_encoder(model), extractor)

    @classmethod
    def from_tensors(cls, part: Tensors, is_plain: bool = False) -> LayeredEncoder:
        require_libraries()
        import transformers
        from transformers.initialization import no_init_weights

        config, extractor = transformers.AutoConfig.for_model(**part.info["config"]), part.info["extractor"]
        with torch.random.fork_rng(devices=[]), no_init_weights():
            network = ARCHITECTURES[config.model_type].new_encoder(config)
        weights = {name: array for name, array in part.arrays.items() if name.startswith("network/")}
        network.load_state_dict({name.removeprefix("network/"): torch.tensor(array) for name, array in weights.items()})
        return cls(network, getattr(transformers, extractor["feature_extractor_type"]).from_dict(extractor), is_plain)

    @property
    def depth(self) -> int:
        return len(self.layers)

    def keep_layers(self, count: int) -> Self:
        """Drop the layers above the lowest `count`, which are then never computed."""
        del self.layers[count:]
        return self

    def to_tensors(self) -> Tensors:
        """Return the weights in half precision. This must come before `placed`."""
        config = self.network.config.to_dict() | {self.architecture.depth_setting: self.depth}
        del config["_name_or_path"]
        arrays = {f"network/{name}": each.half().cpu().numpy() for name, each in self.network.state_dict().items()}
        return Tensors(arrays, {"config": config, "extractor": self.extractor.to_dict(), "precision": "auto"})

    def placed(self, runtime: Runtime) -> Self:
        """Move to the device. By default it runs in bfloat16 if that is native there and costs no accuracy."""
        device, architecture = runtime.torch_device, self.architecture
        usual: NumberType = "bfloat16" if architecture.is_accurate_in_bfloat16 and has_bfloat16(device) else "float32"
        can_be_chosen = runtime.number_type != "int8" or device.type == "cpu"
        number_type = runtime.number_type if runtime.number_type and can_be_chosen else usual
        place(self.network, device, number_type, architecture.encoder_can_be_packed)
        return self

    def __call__(self, waveform: np.ndarray, first_layer: int = 1) -> np.ndarray:
        """Return [frames of 20 ms, layers, width]: the output of each layer from `first_layer` on."""

        @torch.inference_mode()
        def run(window: np.ndarray) -> np.ndarray:
            inputs = self.extractor(window, sampling_rate=self.sample_rate, padding="longest", return_tensors="pt")
            features = inputs[self.extractor.model_input_names[0]].to(self.network.device, self.network.dtype)
            if "attention_mask" in inputs:  # Some extractors end with a frame of padding.
                features = features[:, : int(inputs["attention_mask"].sum())]
            outputs = self.architecture.run_layers(self.network, self.architecture.embed(self.network, features), 0)
            return torch.stack(list(islice(outputs, first_layer - 1, None)), dim=2)[0].float().cpu().numpy()

        frames = frames_in_windows(run, waveform, self.sample_rate, self.repeats * ENCODER_FRAME_SECONDS)
        heard = max(math.ceil(len(waveform) / self.sample_rate / ENCODER_FRAME_SECONDS), MIN_FRAMES)
        return frames.repeat(self.repeats, axis=0)[:heard]

    def upper_layers(self, lower: torch.Tensor, first: int, mask: torch.Tensor | None = None) -> torch.Tensor:
        """Run the layers from the index `first` on over [rows, frames of 20 ms, width], in windows of 30 s.

        `mask` [rows, frames] is false for padding.
        """
        window, step, outputs = round(WINDOW_SECONDS / ENCODER_FRAME_SECONDS), self.repeats, []
        for start in range(0, lower.shape[1], window):
            own = slice(start, start + window, step)
            # Attention needs a frame to look at, even in a row that has ended.
            heard = None if mask is None else functional.pad(mask[:, own][:, 1:], (1, 0), value=True)
            *_, last = self.architecture.run_layers(self.network, lower[:, own], first, heard)
            outputs.append(last.repeat_interleave(step, dim=1) if step > 1 else last)
        return torch.cat(outputs, dim=1)[:, : lower.shape[1]]


def standardize_frames(frames: np.ndarray) -> np.ndarray:
    """Give each frame of each layer the mean 0 and the variance 1, as the projection expects."""
    return functional.layer_norm(torch.from_numpy(frames), frames.shape[-1:]).numpy()


@dataclass(frozen=True)
class ProjectedEncoder:
    """A hybrid model's part `encoder`: its last layer, projected onto linear discriminants. It loads on first use.

    A part with no projection gives the layer's output as it is, for upper layers that are still being trained.
    """

    part: Tensors
    runtime: Runtime

    @property
    def sample_rate(self) -> int:
        return int(self.part.info["extractor"]["sampling_rate"])

    def __call__(self, waveform: np.ndarray) -> np.ndarray:
        frames = self._layered(waveform, self._layered.depth)[:, 0]
        return self._project(frames) if "projection" in self.part.arrays else frames

    @torch.inference_mode()
    def from_lower_layers(self, frames: np.ndarray, first: int) -> np.ndarray:
        """Compute the features from the output of the lowest `first` layers."""
        network = self._layered.network
        lower = torch.from_numpy(frames)[None].to(network.device, network.dtype)
        return self._project(self._layered.upper_layers(lower, first)[0].float().cpu().numpy())

    def _project(self, frames: np.ndarray) -> np.ndarray:
        return np.asarray((standardize_frames(frames) - self.part.arrays["mean"]) @ self.part.arrays["projection"])

    @cached_property
    def _layered(self) -> LayeredEncoder:
        """A part that names no precision belongs to a network that was trained on features in int8."""
        runtime = self.runtime
        if "precision" not in self.part.info and runtime.torch_device.type == "cpu":
            runtime = replace(runtime, number_type=runtime.number_type or "int8")
        return LayeredEncoder.from_tensors(self.part).placed(runtime)
