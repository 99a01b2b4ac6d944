"""wav2vec 2.0, and the models that transformers builds in the same way: HuBERT, data2vec, UniSpeech and WavLM."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import nn

from sstream.pretrained.architectures.architecture import ATTENTION, Architecture, changing_input
from sstream.pretrained.convolutions import speed_up_convolutions
from sstream.pretrained.cpu_layers import use_own_attention
from sstream.pretrained.frame_network import FrameNetwork
from sstream.runner.batches import length_mask, pad_on

_FEED_FORWARD = "intermediate_dense", "output_dense"


class Wav2Vec2Architecture(Architecture):
    is_encoder = True
    lora_targets: tuple[str, ...] = (*ATTENTION, *_FEED_FORWARD)
    never_trained: tuple[str, ...] = ("conv_layers.", "masked_spec_embed")
    is_accurate_in_bfloat16 = trains_in_int8 = True

    def frame_network(self, network: Any, extractor: Any) -> FrameNetwork:
        """An adapter's convolutions and a batch norm would carry the padding into the last frames."""
        sees_padding = any(getattr(network.config, name, False) for name in ("add_adapter", "conv_pos_batch_norm"))
        if sees_padding:
            return FrameNetwork(network, extractor)
        use_own_attention(network)
        return PaddedWav2Vec2(network, extractor)

    def encoder_frame_seconds(self, config: Mapping[str, Any], sample_rate: int) -> float:
        return float(math.prod(config["conv_stride"]) / sample_rate)

    def embed(self, encoder: Any, inputs: Any) -> Any:
        projected = encoder.feature_projection(encoder.feature_extractor(inputs).mT)
        hidden = projected[0] if isinstance(projected, tuple) else projected
        hidden = hidden + encoder.encoder.pos_conv_embed(hidden)
        return hidden if getattr(encoder.config, "do_stable_layer_norm", False) else encoder.encoder.layer_norm(hidden)

    def speed_up_encoder(self, encoder: Any) -> None:
        speed_up_convolutions(encoder)
        use_own_attention(encoder)

    def layers(self, encoder: Any) -> Any:
        return self.transformer(encoder).layers

    def transformer(self, network: Any) -> Any:
        return network.base_model.encoder

    def prepare_for_training(self, network: Any) -> None:
        # The library's own masks draw from NumPy's generator, which a resumed run would not repeat. Layer drop would
        # leave ranks with different gradients to share. Some types keep it in the configuration, some in the module.
        network.config.update({"layerdrop": 0.0, "apply_spec_augment": False})
        self.transformer(network).layerdrop = 0.0
        if hasattr(network, "freeze_feature_encoder"):  # Without this, it asks for the gradient of the waveform.
            network.freeze_feature_encoder()
        for layer in self.layers(network):  # The two widest dropouts would take a fifth of a CPU's time.
            layer.attention.dropout = layer.feed_forward.intermediate_dropout.p = 0.0

    def masking(self, network: Any, mask: Callable[[Any], Any]) -> AbstractContextManager[object]:
        return changing_input(self.transformer(network), mask)

    def count_frames(self, network: Any, samples: Any) -> Any:
        return network._get_feat_extract_output_lengths(samples)


class WavLmArchitecture(Wav2Vec2Architecture):
    # WavLM reads the weights of its attention directly, and so would ignore an update that is kept beside them.
    lora_targets = _FEED_FORWARD
    encoder_can_be_packed = False

    def frame_network(self, network: Any, extractor: Any) -> FrameNetwork:
        return (FrameNetwork if network.config.add_adapter else PaddedWavLm)(network, extractor)

    def run_layers(self, encoder: Any, hidden: Any, first: int, mask: Any = None) -> Iterator[Any]:
        """All layers share the bias for relative positions that the lowest one holds."""
        layers, (rows, frames, _) = self.layers(encoder), hidden.shape
        bias = layers[0].attention.compute_bias(frames, frames).repeat(rows, 1, 1)
        for layer in layers[first:]:
            yield (hidden := layer(hidden, attention_mask=mask, position_bias=bias)[0])

    def speed_up_encoder(self, encoder: Any) -> None:
        speed_up_convolutions(encoder)


class Data2VecArchitecture(Wav2Vec2Architecture):
    def frame_network(self, network: Any, extractor: Any) -> FrameNetwork:
        """Its stack of positional convolutions would carry the padding into the last frames."""
        return FrameNetwork(network, extractor)


class PaddedWav2Vec2(FrameNetwork):
    can_be_packed = True

    def forward(self, waveforms: Sequence[np.ndarray]) -> tuple[torch.Tensor, np.ndarray]:
        base, device, lengths = self.network.base_model, self.network.device, np.array(list(map(len, waveforms)))
        samples = pad_on(device, waveforms)
        if self.extractor.do_normalize:
            samples = _standardized(samples, length_mask(lengths, samples.shape[1], device))
        hidden = samples[:, None]
        for layer in base.feature_extractor.conv_layers:
            lengths = (lengths - layer.conv.kernel_size[0]) // layer.conv.stride[0] + 1
            if isinstance(getattr(layer, "layer_norm", None), nn.GroupNorm):
                hidden = layer.activation(_convolve_and_normalize(samples, lengths, layer).to(self.network.dtype)).mT
            else:
                hidden = layer(hidden.to(self.network.dtype))
        projected = base.feature_projection(hidden.mT)
        hidden = projected[0] if isinstance(projected, tuple) else projected
        return self.network.lm_head(self.transform(hidden, length_mask(lengths, hidden.shape[1], device))), lengths

    def transform(self, hidden: torch.Tensor, mask: torch.Tensor) -> torch.Tensor:
        """Run the transformer. The library's own `forward` would read the mask on the host."""
        encoder, normalizes_first = self.network.base_model.encoder, self.network.config.do_stable_layer_norm
        hidden = hidden * mask[..., None]
        hidden = hidden + encoder.pos_conv_embed(hidden)
        hidden = hidden if normalizes_first else encoder.layer_norm(hidden)
        for layer in encoder.layers:
            hidden = layer(hidden, attention_mask=mask[:, None, None] if len(hidden) > 1 else None)
        return encoder.layer_norm(hidden) if normalizes_first else hidden


class PaddedWavLm(PaddedWav2Vec2):
    can_be_packed = False

    def transform(self, hidden: torch.Tensor, mask: torch.Tensor) -> torch.Tensor:
        return self.network.base_model.encoder(hidden, attention_mask=mask).last_hidden_state


def _standardized(samples: torch.Tensor, mask: torch.Tensor) -> torch.Tensor:
    count = mask.sum(dim=1, keepdim=True)
    centred = (samples - samples.sum(dim=1, keepdim=True) / count) * mask
    return centred * (centred.square().sum(dim=1, keepdim=True) / count + 1e-7).rsqrt()


def _convolve_and_normalize(samples: torch.Tensor, lengths: np.ndarray, layer: Any) -> torch.Tensor:
    """Return [rows, frames, channels] of the first convolution, with each channel normalised over its row's own frames.

    A channel is w·x for each window x of samples. So its mean is w·μ and its variance wᵀΣw, with the mean μ and the
    covariance Σ of the row's windows. The norm is folded into w, and the large output is written only once.
    """
    conv, norm = layer.conv, layer.layer_norm
    windows = samples.unfold(1, conv.kernel_size[0], conv.stride[0])
    mask = length_mask(lengths, windows.shape[1], samples.device)[..., None]
    count = mask.sum(dim=1, keepdim=True)
    centred = (windows - (windows * mask).sum(dim=1, keepdim=True) / count) * mask
    exact, weights = (
        centred.double(),
        conv.weight[:, 0].T.double(),
    )  # In float32, a high-pass filter's sum would cancel.
    variances = ((exact.mT @ exact / count @ weights) * weights).sum(dim=1, keepdim=True)
    scaled = weights * norm.weight * (variances + norm.eps).rsqrt()
    return torch.baddbmm(norm.bias.float(), centred, scaled.float())
