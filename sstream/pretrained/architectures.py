"""What sstream must know about a type of pretrained model, beyond what transformers offers for all of them.

Any CTC model decodes. To be an encoder or to be fine-tuned, its `model_type` needs a line in `ARCHITECTURES`.
"""

from __future__ import annotations

from typing import NamedTuple

_FEED_FORWARD = "intermediate_dense", "output_dense"
_ATTENTION = "q_proj", "k_proj", "v_proj", "out_proj"


class Architecture(NamedTuple):
    """The defaults are those of wav2vec 2.0. Modules are named by their path in the network with its CTC head."""

    is_encoder: bool = True
    """Whether `--encoder` can take its hidden layers."""
    lora_targets: tuple[str, ...] = (*_ATTENTION, *_FEED_FORWARD)
    """The matrices of each layer that fine-tuning updates."""
    transformer: str = "base_model.encoder"
    """The module that has the `layers`."""
    masked_input: str = "base_model.encoder"
    """The module whose input SpecAugment masks."""
    head: str = "lm_head"
    count_frames: str = "_get_feat_extract_output_lengths"
    """The network's method that turns numbers of samples into numbers of frames."""


ARCHITECTURES = {
    "whisper": Architecture(lora_targets=(*_ATTENTION, "fc1", "fc2")),
    **dict.fromkeys(["wav2vec2", "hubert", "data2vec-audio", "unispeech", "unispeech-sat"], Architecture()),
    # WavLM reads the weights of its attention directly, and so would ignore an update that is kept beside them.
    "wavlm": Architecture(lora_targets=_FEED_FORWARD),
    "omniasr_ctc": Architecture(
        is_encoder=False,
        transformer="model.audio_tower",
        masked_input="model.audio_tower.encode_positions",
        head="ctc_head",
        count_frames="_get_subsampling_output_length",
    ),
}
