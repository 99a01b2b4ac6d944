"""Whisper's encoder under a CTC layer, a network that transformers lacks. Import this module only when it is used."""

from __future__ import annotations

from typing import Any

import torch
from torch import nn
from torch.nn import functional
from transformers import WhisperConfig, WhisperPreTrainedModel
from transformers.modeling_outputs import CausalLMOutput
from transformers.models.whisper.modeling_whisper import WhisperEncoder

_ENCODER_SETTINGS = "num_mel_bins", "d_model", "encoder_layers", "encoder_attention_heads", "encoder_ffn_dim"


class WhisperEncoderForCTC(WhisperPreTrainedModel):
    """It runs on the true length of its audio, up to 30 s, and gives a frame for every 20 ms."""

    def __init__(self, config: Any) -> None:
        super().__init__(config)
        self.encoder, self.lm_head = WhisperEncoder(config), nn.Linear(config.d_model, config.vocab_size)
        self.input_frames = nn.Identity()  # SpecAugment hooks in here, before the positions are added.
        self.post_init()

    @classmethod
    def from_encoder(cls, encoder: Any) -> WhisperEncoderForCTC:
        """Return a network with the weights of `encoder`, and an output layer that is still to be replaced."""
        sizes = {name: getattr(encoder.config, name) for name in (*_ENCODER_SETTINGS, "max_source_positions")}
        no_tokens = dict.fromkeys(["bos_token_id", "eos_token_id", "begin_suppress_tokens"])
        network = cls(WhisperConfig(vocab_size=1, pad_token_id=0, decoder_start_token_id=0, **sizes, **no_tokens))
        network.encoder.load_state_dict(encoder.state_dict())
        return network

    def forward(self, input_features: torch.Tensor, attention_mask: torch.Tensor | None = None) -> Any:
        """Take log-mel features [rows, bands, frames], and their mask [rows, frames] if any are padding."""
        encoder, mask = self.encoder, None
        if attention_mask is not None:
            input_features, mask = input_features * attention_mask[:, None], attention_mask[:, None, None, ::2].bool()
        hidden = functional.gelu(encoder.conv1(input_features))
        hidden = hidden if attention_mask is None else hidden * attention_mask[:, None]
        hidden = self.input_frames(functional.gelu(encoder.conv2(hidden)).mT)
        hidden = hidden + encoder.embed_positions.weight[: hidden.shape[1]]
        for layer in encoder.layers:
            hidden = layer(hidden, mask)
        return CausalLMOutput(logits=self.lm_head(encoder.layer_norm(hidden)))
