"""What sstream must know about a type of pretrained model: how it loads, gives hidden layers, and is fine-tuned."""

from __future__ import annotations

from collections.abc import Sequence
from collections.abc import Set as AbstractSet
from fnmatch import fnmatch
from typing import Any

from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.frame_network import FrameNetwork
from sstream.pretrained.loading import load_weights, loading, read_config

LANGUAGE_ADAPTER = "adapter.{}.safetensors"
ATTENTION = "q_proj", "k_proj", "v_proj", "out_proj"


class Architecture:
    """The defaults serve any CTC model of transformers, and let it decode. A subclass adds the other uses."""

    recogniser = "ctc"
    is_encoder = False
    """Whether `--encoder` can take its hidden layers. If so, it has the methods for an encoder."""
    depth_setting = "num_hidden_layers"
    """The entry of the configuration that counts the encoder's layers."""
    lora_targets: tuple[str, ...] = ()
    """The matrices of each layer that fine-tuning updates. Without any, it cannot be fine-tuned."""
    never_trained: tuple[str, ...] = ()
    """Parts of the names of the weights that stay as they are even in a full fine-tuning."""
    head = "lm_head"
    """The path of the output layer in the network."""
    is_accurate_in_bfloat16 = False
    """Whether bfloat16 has been measured to cost this type no accuracy, so that it may be the default."""

    def recognises_words(self, classes: Sequence[str]) -> bool:
        """Tell whether a model that was saved from these classes of transformers has a head that gives words."""
        return any(name.endswith("ForCTC") for name in classes)

    def has_tokenizer(self, files: AbstractSet[str]) -> bool:
        return not files.isdisjoint(["tokenizer.json", "tokenizer.model", "vocab.json", "vocab.txt"])

    def languages(self, model: PretrainedModel) -> list[str]:
        """List the languages that the model can be set to. It is empty for a model that has no such setting."""
        return adapter_languages(model)

    def load(self, model: PretrainedModel) -> Any:
        """Return the network with its head, in float32 on the CPU."""
        import transformers

        network = load_weights(model, transformers.AutoModelForCTC)
        if LANGUAGE_ADAPTER.format(model.origin.language) in model.files:
            with loading(model) as folder:
                network.config.name_or_path = folder
                network.load_adapter(model.origin.language, use_safetensors=True, local_files_only=True)
        return network

    def frame_network(self, network: Any, extractor: Any) -> FrameNetwork:
        """Wrap the network for decoding. The result shares its weights."""
        return FrameNetwork(network, extractor)

    def load_encoder(self, model: PretrainedModel) -> Any:
        raise NotImplementedError

    def new_encoder(self, config: Any, extractor: dict[str, Any]) -> tuple[Any, Any]:
        """Return an encoder with random weights and its feature extractor, given the settings of both."""
        raise NotImplementedError

    def layers(self, encoder: Any) -> Any:
        """Return the encoder's list of transformer layers."""
        raise NotImplementedError

    def run_encoder(self, encoder: Any, inputs: Any) -> None:
        """Pass the extractor's output, at its true length, through each of the `layers`."""
        encoder(inputs)

    def prepare_for_training(self, network: Any) -> None:
        """Turn off what would make training irreproducible or needlessly slow."""

    def masked_input(self, network: Any) -> Any:
        """Return the module of a CTC model whose input SpecAugment masks."""
        raise NotImplementedError

    def count_frames(self, network: Any, samples: Any) -> Any:
        """Turn numbers of samples into a CTC model's numbers of frames."""
        raise NotImplementedError


def adapter_languages(model: PretrainedModel) -> list[str]:
    """List the languages of a model that has an adapter for each, as MMS has. Most also have a vocabulary for each."""
    if not read_config(model, "config.json").get("adapter_attn_dim"):
        return []
    with_vocabulary = [code for code, entry in read_config(model, "vocab.json").items() if isinstance(entry, dict)]
    with_file = [name.split(".")[1] for name in model.files if fnmatch(name, LANGUAGE_ADAPTER.format("*"))]
    return sorted(with_vocabulary or with_file)
