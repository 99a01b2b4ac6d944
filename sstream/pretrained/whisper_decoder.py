"""Whisper's decoder for a batch of windows, on the weights of transformers. No step makes the host wait."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch

from sstream.pretrained.cpu_layers import attend


class WhisperDecoder:
    """Holds the keys and values of a batch's audio, and of the tokens so far.

    `heads` are the pairs of a layer and a head whose attention over the audio follows the speech.
    """

    def __init__(self, network: Any, states: torch.Tensor, heads: Sequence[Sequence[int]]) -> None:
        self._decoder, self._output, self._heads = network.model.decoder, network.proj_out, heads
        self._count = network.config.decoder_attention_heads
        attentions = [layer.encoder_attn for layer in self._decoder.layers]
        self._audio = [
            [self._split(each(states)).contiguous() for each in (own.k_proj, own.v_proj)] for own in attentions
        ]
        shape = 2, len(states), self._count, network.config.max_target_positions, states.shape[2] // self._count
        self._text = [states.new_empty(shape) for _ in attentions]
        self.position = 0
        self.alignment_keys = torch.stack([self._audio[layer][0][:, head] for layer, head in heads], dim=1)
        """[windows, heads, frames, width of a head]. `keep` leaves these as they are."""

    def first_logits(self, start_token: int, heard: torch.Tensor) -> torch.Tensor:
        """Return the logits [windows, parts, tokens] after the start token, for each part of a window by itself.

        `heard` [windows, parts, frames] says which frames each part has.
        """
        first = self._decoder.embed_tokens.weight[start_token] + self._decoder.embed_positions.weight[0]
        hidden = first.expand(*heard.shape[:2], -1)
        for layer, audio in zip(self._decoder.layers, self._audio, strict=True):
            attended = layer.self_attn.v_proj(layer.self_attn_layer_norm(hidden))  # A first token sees only itself.
            hidden, _ = self._listen(layer, hidden + layer.self_attn.out_proj(attended), audio, heard[:, None])
        return self._output(self._decoder.layer_norm(hidden)).float()

    def __call__(self, tokens: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Read the whole prompt, or one more token, as [windows, tokens].

        Return the logits of the next token, and the queries [windows, heads, tokens, width] of the alignment's heads.
        """
        first, end = self.position, self.position + tokens.shape[1]
        hidden, queries = self._decoder.embed_tokens(tokens) + self._decoder.embed_positions.weight[first:end], []
        causal = None if first else torch.ones(end, end, dtype=torch.bool, device=tokens.device).tril()
        for layer, audio, text in zip(self._decoder.layers, self._audio, self._text, strict=True):
            own, normed = layer.self_attn, layer.self_attn_layer_norm(hidden)
            text[0, :, :, first:end], text[1, :, :, first:end] = map(
                self._split, (own.k_proj(normed), own.v_proj(normed))
            )
            query, (keys, values) = self._split(own.q_proj(normed)), text[:, :, :, :end]
            attended = attend(query, keys, values, causal)
            hidden, query = self._listen(layer, hidden + own.out_proj(attended.transpose(1, 2).flatten(2)), audio)
            queries.append(query)
        self.position = end
        logits = self._output(self._decoder.layer_norm(hidden[:, -1])).float()
        return logits, torch.stack([queries[layer][:, head] for layer, head in self._heads], dim=1)

    def keep(self, rows: torch.Tensor) -> None:
        """Drop the other windows, which have ended."""
        for number, text in enumerate(self._text):
            self._audio[number], self._text[number] = [each[rows] for each in self._audio[number]], text[:, rows]

    def _listen(
        self, layer: Any, hidden: torch.Tensor, audio: list[torch.Tensor], mask: torch.Tensor | None = None
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Run a layer's attention over the audio and its feed-forward part. Also return the attention's queries."""
        query, (keys, values) = self._split(layer.encoder_attn.q_proj(layer.encoder_attn_layer_norm(hidden))), audio
        attended = attend(query, keys, values, mask)
        hidden = hidden + layer.encoder_attn.out_proj(attended.transpose(1, 2).flatten(2))
        return hidden + layer.fc2(layer.activation_fn(layer.fc1(layer.final_layer_norm(hidden)))), query

    def _split(self, hidden: torch.Tensor) -> torch.Tensor:
        return hidden.unflatten(2, (self._count, -1)).transpose(1, 2)
