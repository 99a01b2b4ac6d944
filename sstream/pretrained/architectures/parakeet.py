"""NVIDIA's Parakeet: a FastConformer encoder (Rekesh and others, 2023) under a CTC layer or a transducer."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from sstream.features.settings import FRAME_SECONDS
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.architectures.architecture import Architecture, changing_output
from sstream.pretrained.cpu_layers import attend
from sstream.pretrained.frame_network import FrameNetwork
from sstream.pretrained.loading import load_weights, read_config
from sstream.runner.batches import length_mask, pad_on

_HOP = 160  # samples
_LOG_FLOOR, _DEVIATION_FLOOR = 2.0**-24, 1e-5


class ParakeetArchitecture(Architecture):
    """The encoder alone. The subclasses have its two kinds of head."""

    is_encoder = is_accurate_in_bfloat16 = True
    head = "ctc_head"
    lora_targets: tuple[str, ...] = ("q_proj", "k_proj", "v_proj", "o_proj", "linear1", "linear2")
    never_trained = ("subsampling.",)

    def encoder_frame_seconds(self, config: Mapping[str, Any], sample_rate: int) -> float:
        return round(FRAME_SECONDS * config.get("encoder_config", config).get("subsampling_factor", 8), 6)

    def layers(self, encoder: Any) -> Any:
        return encoder.layers

    def embed(self, encoder: Any, inputs: Any) -> Any:
        return encoder.subsampling(inputs, None) * encoder.input_scale

    def run_layers(self, encoder: Any, hidden: Any, first: int, mask: Any = None) -> Iterator[Any]:
        positions = encoder.encode_positions(hidden)
        pairs = None if mask is None else mask[:, None, None] & mask[:, None, :, None]
        for layer in encoder.layers[first:]:
            yield (hidden := layer(hidden, attention_mask=pairs, position_embeddings=positions))

    def load_for_new_outputs(self, model: PretrainedModel) -> Any:
        import transformers

        encoder = self.load_encoder(model)
        config = transformers.ParakeetCTCConfig(vocab_size=1, pad_token_id=0, encoder_config=encoder.config.to_dict())
        with torch.device("meta"):
            network = transformers.ParakeetForCTC(config)
        network.encoder = encoder
        return network


class ParakeetCtcArchitecture(ParakeetArchitecture):
    def load_encoder(self, model: PretrainedModel) -> Any:
        return self.load(model).encoder

    def prepare_for_training(self, network: Any) -> None:
        network.encoder.layerdrop = 0.0  # It would leave ranks with different gradients to share.

    def masking(self, network: Any, mask: Callable[[Any], Any]) -> AbstractContextManager[object]:
        return changing_output(network.encoder.subsampling, mask)

    def count_frames(self, network: Any, samples: Any) -> Any:
        return network._get_subsampling_output_length(samples // _HOP)

    def frame_network(self, network: Any, extractor: Any) -> FrameNetwork:
        return PaddedConformer(network.encoder, extractor, _as_linear(network.ctc_head))


class ParakeetTransducerArchitecture(ParakeetArchitecture):
    recogniser = "transducer"

    def load_encoder(self, model: PretrainedModel) -> Any:
        return self.load(model).encoder

    def recognises_words(self, classes: Sequence[str]) -> bool:
        return set(classes) <= {"ParakeetForTDT", "ParakeetForRNNT"}

    def load(self, model: PretrainedModel) -> Any:
        import transformers

        has_durations = "durations" in read_config(model, "config.json")
        return load_weights(model, transformers.ParakeetForTDT if has_durations else transformers.ParakeetForRNNT)

    def frame_network(self, network: Any, extractor: Any) -> FrameNetwork:
        """Its frames are the encoder's side of the joint network."""
        return PaddedConformer(network.encoder, extractor, network.encoder_projector)


class PaddedConformer(FrameNetwork):
    """It gives the frames of transformers' encoder, which projects the relative positions again for every row."""

    can_be_packed = True
    window_seconds = 60
    cpu_batch_seconds = 40.0

    def __init__(self, encoder: Any, extractor: Any, output: nn.Module) -> None:
        layers = nn.ModuleList(map(_ConformerLayer, encoder.layers))
        super().__init__(layers, extractor)
        self.subsampling, self.output = encoder.subsampling.to(memory_format=torch.channels_last), output
        self._input_scale, self._config = encoder.input_scale, encoder.config

    def forward(self, waveforms: Sequence[np.ndarray]) -> tuple[torch.Tensor, np.ndarray]:
        weights, lengths = self.subsampling.layers[0].weight, np.array(list(map(len, waveforms)))
        features, mask = self._log_mel(pad_on(weights.device, waveforms), lengths)
        hidden = self.subsampling(features.to(weights.dtype), mask).float() * self._input_scale
        frames = -(-(lengths // self.extractor.hop_length) // self._config.subsampling_factor)
        mask = length_mask(frames, hidden.shape[1], hidden.device)
        bias = torch.zeros_like(mask, dtype=weights.dtype).masked_fill_(~mask, -torch.inf)[:, None, None]
        positions = self._relative_positions(hidden).to(weights.dtype)
        for layer in self.network:
            hidden = layer(hidden, positions, mask[..., None], bias)
        return self.output(hidden), frames

    def exact_modules(self) -> list[nn.Module]:
        """The sum that each layer adds to stays in float32."""
        return [self.output, *(each for each in self.network.modules() if isinstance(each, nn.LayerNorm))]

    def _log_mel(self, samples: torch.Tensor, lengths: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
        """Return features [rows, frames, bands], each band normalised over its row, and the mask of real frames."""
        settings, device = self.extractor, samples.device
        emphasised = samples - (settings.preemphasis or 0) * functional.pad(samples[:, :-1], (1, 0))
        emphasised *= length_mask(lengths, samples.shape[1], device)
        window = torch.hann_window(settings.win_length, periodic=False, device=device)
        sizes = settings.n_fft, settings.hop_length, settings.win_length
        spectra = torch.stft(emphasised, *sizes, window, pad_mode="constant", return_complex=True)
        filters = settings.mel_filters.to(device, non_blocking=True)
        logs = (spectra.abs().square().mT @ filters.T + _LOG_FLOOR).log()
        mask = length_mask(lengths // settings.hop_length, logs.shape[1], device)[..., None]
        count = mask.sum(dim=1, keepdim=True)
        centred = (logs - (logs * mask).sum(dim=1, keepdim=True) / count) * mask
        deviations = (centred.square().sum(dim=1, keepdim=True) / (count - 1)).sqrt()
        return centred / (deviations + _DEVIATION_FLOOR), mask[..., 0]

    def _relative_positions(self, hidden: torch.Tensor) -> torch.Tensor:
        """Return a sinusoid for each distance from frames - 1 down to 1 - frames."""
        _, frames, width = hidden.shape
        rates = 10_000.0 ** (-torch.arange(0, width, 2, device=hidden.device) / width)
        angles = torch.arange(frames - 1, -frames, -1, device=hidden.device)[:, None] * rates
        return torch.stack([angles.sin(), angles.cos()], dim=2).flatten(1)


class _ConformerLayer(nn.Module):
    """A layer's weights, arranged so that a frame's channels always lie side by side. The batch norm is folded in."""

    def __init__(self, layer: Any) -> None:
        super().__init__()
        conv = layer.conv
        self.norms = nn.ModuleList(
            [layer.norm_feed_forward1, layer.norm_self_att, layer.norm_conv, layer.norm_feed_forward2]
        )
        self.feed_forward1, self.attention, self.feed_forward2 = (
            layer.feed_forward1,
            layer.self_attn,
            layer.feed_forward2,
        )
        self.gate = nn.Sequential(_as_linear(conv.pointwise_conv1), nn.GLU())
        self.depthwise = nn.utils.fuse_conv_bn_eval(conv.depthwise_conv.eval(), conv.norm.eval())
        self.pointwise = nn.Sequential(conv.activation, _as_linear(conv.pointwise_conv2))
        self.output_norm = layer.norm_out

    def forward(
        self, hidden: torch.Tensor, positions: torch.Tensor, mask: torch.Tensor, bias: torch.Tensor
    ) -> torch.Tensor:
        def normed(number: int) -> torch.Tensor:
            return self.norms[number](hidden).to(positions.dtype)

        hidden = hidden.add(self.feed_forward1(normed(0)), alpha=0.5)
        hidden = hidden + self._attend(normed(1), positions, bias)
        image, depthwise = (self.gate(normed(2)) * mask).mT[:, :, None], self.depthwise
        padding = 0, depthwise.padding[0]
        mixed = functional.conv2d(image, depthwise.weight[:, :, None], depthwise.bias, 1, padding, 1, depthwise.groups)
        hidden = hidden + self.pointwise(mixed[:, :, 0].mT)
        return self.output_norm(hidden.add(self.feed_forward2(normed(3)), alpha=0.5))

    def _attend(self, hidden: torch.Tensor, positions: torch.Tensor, bias: torch.Tensor) -> torch.Tensor:
        """Attention with relative positions, as in Transformer-XL (Dai and others, 2019)."""
        own, (rows, frames, _) = self.attention, hidden.shape
        query, key, value = (
            each(hidden).unflatten(2, (-1, own.head_dim)).transpose(1, 2)
            for each in (own.q_proj, own.k_proj, own.v_proj)
        )
        distances = (own.relative_k_proj(positions) * own.scaling).unflatten(1, (-1, own.head_dim)).permute(1, 2, 0)
        by_head = (query + own.bias_v[:, None]).transpose(0, 1).flatten(1, 2)
        scores = torch.bmm(by_head, distances).unflatten(1, (rows, frames)).transpose(0, 1)
        # Frame i finds its score for frame j in the column frames - 1 - i + j.
        strides = *scores.stride()[:2], 2 * frames - 2, 1
        by_frame = scores.as_strided((*query.shape[:3], frames), strides, frames - 1)
        attended = attend(query + own.bias_u[:, None], key, value, by_frame + bias)
        return own.o_proj(attended.transpose(1, 2).flatten(2))


def _as_linear(conv: Any) -> nn.Linear:
    """Return the linear layer that does what a convolution of width 1 does."""
    linear = nn.Linear(conv.in_channels, conv.out_channels, device="meta")
    linear.weight, linear.bias = nn.Parameter(conv.weight[..., 0].detach()), conv.bias
    return linear
