"""Whisper: an encoder, and a decoder that writes text."""

import re
from collections.abc import Sequence
from collections.abc import Set as AbstractSet
from typing import Any

from torch.nn import functional

from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.architectures.architecture import ATTENTION, Architecture
from sstream.pretrained.cpu_layers import use_own_attention
from sstream.pretrained.loading import SAFELY, load_weights, loading, read_config

_ENGLISH_VOCABULARY = 51864


class WhisperArchitecture(Architecture):
    recogniser = "whisper"
    is_encoder = is_accurate_in_bfloat16 = True
    depth_setting = "encoder_layers"
    lora_targets = (*ATTENTION, "fc1", "fc2")
    never_trained = ("encoder.embed_positions.",)

    def recognises_words(self, classes: Sequence[str]) -> bool:
        return set(classes) <= {"WhisperForConditionalGeneration", "WhisperModel"}

    def has_tokenizer(self, files: AbstractSet[str]) -> bool:
        return "tokenizer.json" in files or files >= {"vocab.json", "merges.txt", "added_tokens.json"}

    def languages(self, model: PretrainedModel) -> list[str]:
        return [token.strip("<|>") for token in whisper_languages(model)] or ["en"]

    def load(self, model: PretrainedModel) -> Any:
        import transformers

        return load_weights(model, transformers.WhisperForConditionalGeneration)

    def load_encoder(self, model: PretrainedModel) -> Any:
        import transformers

        return load_weights(model, transformers.AutoModel).encoder

    def new_encoder(self, config: Any) -> Any:
        from transformers.models.whisper.modeling_whisper import WhisperEncoder

        return WhisperEncoder(config)

    def layers(self, encoder: Any) -> Any:
        return encoder.layers

    def embed(self, encoder: Any, inputs: Any) -> Any:
        """The encoder's own `forward` insists on 30 s."""
        hidden = functional.gelu(encoder.conv2(functional.gelu(encoder.conv1(inputs)))).mT
        return hidden + encoder.embed_positions.weight[: hidden.shape[1]]

    def speed_up_encoder(self, encoder: Any) -> None:
        use_own_attention(encoder)

    def load_for_new_outputs(self, model: PretrainedModel) -> Any:
        from sstream.pretrained.whisper_ctc import WhisperEncoderForCTC

        return WhisperEncoderForCTC.from_encoder(self.load_encoder(model))


def whisper_languages(model: PretrainedModel) -> list[str]:
    """List Whisper's language tokens, such as `<|en|>`. A model for English alone has none."""
    generation = read_config(model, "generation_config.json")
    if "lang_to_id" in generation:
        return list(generation["lang_to_id"])
    if read_config(model, "config.json").get("vocab_size") == _ENGLISH_VOCABULARY:
        return []
    added = [
        *read_config(model, "added_tokens.json"),
        *(t["content"] for t in read_config(model, "tokenizer.json").get("added_tokens", [])),
    ]
    return sorted({token for token in added if re.fullmatch(r"<\|[a-z]{2,3}\|>", token)})


def load_processors(model: PretrainedModel, bins: int) -> tuple[Any, Any]:
    """Return the feature extractor and the tokeniser of transformers."""
    import transformers

    with loading(model) as folder:
        return transformers.WhisperFeatureExtractor(bins), transformers.AutoTokenizer.from_pretrained(folder, **SAFELY)
