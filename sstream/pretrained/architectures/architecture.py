"""What sstream must know about a type of pretrained model: how it loads, gives hidden layers, and is fine-tuned."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from collections.abc import Set as AbstractSet
from contextlib import AbstractContextManager
from fnmatch import fnmatch
from typing import Any, cast

import numpy as np

from sstream.features.encoder import ENCODER_FRAME_SECONDS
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
    encoder_can_be_packed = True
    """Whether the encoder only calls its linear layers, and never reads their weights."""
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
    trains_in_int8 = False
    """Whether gradients stay accurate if its frozen weights run in int8, on a CPU without bfloat16."""
    longest_training_seconds = 60
    """A CTC model learns from no longer utterance, since attention over it would need too much memory."""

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

    def plain_network(self, network: Any, extractor: Any) -> FrameNetwork:
        """Wrap the network in a way that leaves it as it was loaded, so that it can still be trained and saved."""
        return FrameNetwork(network, extractor)

    def load_encoder(self, model: PretrainedModel) -> Any:
        """Return the network without any head, in float32 on the CPU."""
        import transformers

        return load_weights(model, transformers.AutoModel)

    def new_encoder(self, config: Any) -> Any:
        """Return an encoder whose weights are still to be loaded."""
        import transformers

        return transformers.AutoModel.from_config(config)

    def encoder_frame_seconds(self, config: Mapping[str, Any], sample_rate: int) -> float:
        """Return the length of a frame of the encoder, given the settings of a model or of its encoder."""
        return ENCODER_FRAME_SECONDS

    def layers(self, encoder: Any) -> Any:
        """Return the encoder's list of transformer layers."""
        raise NotImplementedError

    def embed(self, encoder: Any, inputs: Any) -> Any:
        """Turn the feature extractor's output for one utterance into the first layer's input [1, frames, width]."""
        raise NotImplementedError

    def run_layers(self, encoder: Any, hidden: Any, first: int, mask: Any = None) -> Iterator[Any]:
        """Yield the output of each layer from the index `first` on. `mask` [rows, frames] is false for padding."""
        for layer in self.layers(encoder)[first:]:
            yield (hidden := layer(hidden, attention_mask=None if mask is None else mask[:, None, None]))

    def speed_up_encoder(self, encoder: Any) -> None:
        """Swap in modules that are faster on a CPU. The weights keep their names."""

    def load_for_new_outputs(self, model: PretrainedModel) -> Any:
        """Return a CTC network with the model's encoder, whose output layer is about to be replaced."""
        import transformers

        if self.recognises_words(read_config(model, "config.json").get("architectures") or []):
            return self.load(model)
        return load_weights(model, transformers.AutoModelForCTC, untrained=self.head, vocab_size=1, pad_token_id=0)

    def prepare_for_training(self, network: Any) -> None:
        """Turn off what would make training irreproducible or needlessly slow."""

    def training_inputs(self, extractor: Any, waveforms: Sequence[np.ndarray]) -> tuple[Any, Any]:
        """Return the two arguments of a CTC network for a padded batch: the features, and their mask or None."""
        options = {"padding": True, "return_attention_mask": True, "return_tensors": "pt"}
        inputs = extractor(list(waveforms), sampling_rate=extractor.sampling_rate, **options)
        features, mask = extractor.model_input_names[:2]
        # A model whose extractor gives no mask was trained on padding of zeros.
        return inputs[features], inputs[mask] if extractor.return_attention_mask else None

    def masking(self, network: Any, mask: Callable[[Any], Any]) -> AbstractContextManager[object]:
        """Return a context in which `mask` changes the frames that enter a CTC model's first layer."""
        raise NotImplementedError

    def count_frames(self, network: Any, samples: Any) -> Any:
        """Turn numbers of samples into a CTC model's numbers of frames."""
        raise NotImplementedError


def changing_input(module: Any, change: Callable[[Any], Any]) -> AbstractContextManager[object]:
    """Return a context in which `change` is applied to the module's first argument."""
    return cast(Any, module.register_forward_pre_hook(lambda _, given: (change(given[0]), *given[1:])))


def changing_output(module: Any, change: Callable[[Any], Any]) -> AbstractContextManager[object]:
    return cast(Any, module.register_forward_hook(lambda _, given, output: change(output)))


def adapter_languages(model: PretrainedModel) -> list[str]:
    """List the languages of a model that has an adapter for each, as MMS has. Most also have a vocabulary for each."""
    if not read_config(model, "config.json").get("adapter_attn_dim"):
        return []
    with_vocabulary = [code for code, entry in read_config(model, "vocab.json").items() if isinstance(entry, dict)]
    with_file = [name.split(".")[1] for name in model.files if fnmatch(name, LANGUAGE_ADAPTER.format("*"))]
    return sorted(with_vocabulary or with_file)
