"""w2v-BERT 2.0 (Chung and others, 2021; Seamless Communication, 2023): a conformer on pairs of filterbank frames."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import nn
from torch.nn import functional

from sstream.pretrained.architectures.architecture import Architecture, changing_input
from sstream.pretrained.cpu_layers import attend

_WINDOW, _HOP = 400, 160  # samples


class W2vBertArchitecture(Architecture):
    is_encoder = is_accurate_in_bfloat16 = True
    lora_targets = ("linear_q", "linear_k", "linear_v", "linear_out", "intermediate_dense", "output_dense")
    never_trained = ("masked_spec_embed",)

    def layers(self, encoder: Any) -> Any:
        return encoder.encoder.layers

    def embed(self, encoder: Any, inputs: Any) -> Any:
        return encoder.feature_projection(inputs)[0]

    def run_layers(self, encoder: Any, hidden: Any, first: int, mask: Any = None) -> Iterator[Any]:
        embed_positions = encoder.encoder.embed_positions
        given = {"relative_position_embeddings": embed_positions and embed_positions(hidden)}
        if mask is not None:
            given |= {"attention_mask": mask[:, None, None], "conv_attention_mask": mask}
        for layer in self.layers(encoder)[first:]:
            yield (hidden := layer(hidden, **given))

    def speed_up_encoder(self, encoder: Any) -> None:
        for layer in self.layers(encoder):
            layer.conv_module = CausalConvolution(layer.conv_module)
            if encoder.config.position_embeddings_type == "relative_key":
                layer.self_attn = RelativeKeyAttention(layer.self_attn)

    def prepare_for_training(self, network: Any) -> None:
        # The library's own masks and layer drop are left out for the reasons that wav2vec 2.0 has.
        network.config.update({"layerdrop": 0.0, "apply_spec_augment": False})
        if (adapter := network.base_model.adapter) is not None:
            adapter.layerdrop = 0.0
        self.speed_up_encoder(network.base_model)

    def masking(self, network: Any, mask: Callable[[Any], Any]) -> AbstractContextManager[object]:
        return changing_input(network.base_model.encoder, mask)

    def count_frames(self, network: Any, samples: Any) -> Any:
        return network._get_feat_extract_output_lengths(((samples - _WINDOW) // _HOP + 1) // 2)


class CausalConvolution(nn.Module):
    """A conformer's convolution module with the library's weights, in which a frame's channels stay side by side."""

    def __init__(self, module: Any) -> None:
        super().__init__()
        for name, child in module.named_children():
            self.add_module(name, child)
        self.train(module.training)

    def forward(self: Any, hidden: torch.Tensor, attention_mask: torch.Tensor | None = None) -> torch.Tensor:
        """Padding comes after the frames, so a causal convolution needs no mask."""
        gated = functional.glu(functional.linear(self.layer_norm(hidden), self.pointwise_conv1.weight[..., 0]))
        weights = self.depthwise_conv.weight
        image = functional.pad(gated, (0, 0, weights.shape[2] - 1, 0)).mT[:, :, None]
        with torch.autocast("cpu", enabled=False):  # In bfloat16, oneDNN never returns for some numbers of channels.
            mixed = functional.conv2d(image.float(), weights[:, :, None].float(), groups=len(weights))
        mixed = mixed[:, :, 0].mT.to(gated.dtype)
        activated = self.activation(self.depthwise_layer_norm(mixed))
        return self.dropout(functional.linear(activated, self.pointwise_conv2.weight[..., 0]))


class RelativeKeyAttention(nn.Module):
    """Attention with a learned key for each distance (Shaw and others, 2018), with the library's weights.

    A query meets each of the few distances once. The library multiplies it with a copy for every pair of frames.
    """

    def __init__(self, module: Any) -> None:
        super().__init__()
        for name, child in module.named_children():
            self.add_module(name, child)
        self._head_size = module.head_size
        self._left, self._right = module.left_max_position_embeddings, module.right_max_position_embeddings

    def forward(
        self: Any, hidden_states: torch.Tensor, attention_mask: torch.Tensor | None = None, **unused: Any
    ) -> tuple[torch.Tensor, None]:
        query, key, value = (
            each(hidden_states).unflatten(2, (-1, self._head_size)).transpose(1, 2)
            for each in (self.linear_q, self.linear_k, self.linear_v)
        )
        frames = torch.arange(query.shape[2], device=query.device)
        distances = (frames - frames[:, None]).clamp(-self._left, self._right) + self._left
        by_distance = query @ self.distance_embedding.weight.T * self._head_size**-0.5
        bias = by_distance.gather(3, distances.expand(*query.shape[:2], -1, -1))
        if attention_mask is not None:
            is_boolean = attention_mask.dtype == torch.bool
            bias = bias.masked_fill(~attention_mask, -torch.inf) if is_boolean else bias + attention_mask
        return self.linear_out(attend(query, key, value, bias).transpose(1, 2).flatten(2)), None
