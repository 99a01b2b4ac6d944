"""Give an encoder a new CTC layer, for the letters or the subwords of a user's transcripts."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch

from shard_tools.errors import InputError
from shard_tools.storage import Location
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.architectures import architecture_of
from sstream.pretrained.finetuning import with_network
from sstream.pretrained.loading import read_config, sample_rate_of
from sstream.progress import note

BLANK, _UNKNOWN_TOKEN, _SEPARATOR = "<pad>", "<unk>", "|"
_LONGEST_FRAME_FOR_LETTERS = 0.04  # Speech has up to 20 letters in a second, and each needs a frame.
_WORDS_PER_SUBWORD, _MOST_SUBWORDS = 40, 1024
_KEPT_FILES = "README.md", "preprocessor_config.json", "processor_config.json"


def with_new_outputs(folder: Location, model: PretrainedModel, words: Mapping[str, int], units: str) -> None:
    """Save the model's encoder under an untrained CTC layer for these words, given with their counts.

    `units` is `letters`, `subwords`, or `auto` for letters wherever the encoder's frames are short enough.
    """
    architecture, config = architecture_of(model), read_config(model, "config.json")
    too_long = architecture.encoder_frame_seconds(config, sample_rate_of(model)) > _LONGEST_FRAME_FOR_LETTERS
    if too_long and units == "letters":
        raise InputError(f"the frames of {model.origin.name} are too long for letters: set finetune.outputs=subwords")
    units = "subwords" if too_long or units == "subwords" else "letters"
    tokenizer = _subword_tokenizer(words) if units == "subwords" else _letter_tokenizer(words)
    note(f"The model gets a new output layer, for {len(tokenizer) - 2:,} {units} of the transcripts")
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        network = architecture.load_for_new_outputs(model)
        new = resized_head(network, architecture.head, len(tokenizer))
    new.bias.data[tokenizer.pad_token_id] = math.log(len(tokenizer))  # Half of the frames start as blanks.
    blanks = [name for name in ("pad_token_id", "blank_token_id") if hasattr(network.config, name)]
    network.config.update(dict.fromkeys(blanks, tokenizer.pad_token_id) | {"bos_token_id": None, "eos_token_id": None})
    kept = replace(model, files={name: file for name, file in model.files.items() if name in _KEPT_FILES})
    with_network(folder, replace(kept, recogniser="ctc"), network, tokenizer).save(folder)


def resized_head(network: Any, path: str, outputs: int) -> Any:
    """Replace the network's output layer by a random one of this size, and return that."""
    old = network.get_submodule(path)
    if isinstance(old, torch.nn.Conv1d):
        network.set_submodule(path, type(old)(old.in_channels, outputs, 1))
    else:
        network.set_submodule(path, torch.nn.Linear(old.in_features, outputs))
    network.config.vocab_size = outputs
    return network.get_submodule(path)


def _letter_tokenizer(words: Iterable[str]) -> Any:
    """A letter is a code point, so that a vowel sign or a tone mark has one output for all letters that it joins."""
    import transformers

    names = dict.fromkeys([BLANK, _UNKNOWN_TOKEN, _SEPARATOR, *sorted(set("".join(words)))])
    with TemporaryDirectory() as scratch:
        (path := Path(scratch, "vocab.json")).write_text(json.dumps(dict(zip(names, count()))), "utf-8")
        return transformers.Wav2Vec2CTCTokenizer(str(path), bos_token=None, eos_token=None)


def _subword_tokenizer(words: Mapping[str, int]) -> Any:
    """Learn byte-pair encoding, with few enough subwords that each is heard many times."""
    import tokenizers
    import transformers

    tokenizer = tokenizers.Tokenizer(tokenizers.models.BPE(unk_token=_UNKNOWN_TOKEN))
    tokenizer.pre_tokenizer, tokenizer.decoder = tokenizers.pre_tokenizers.Metaspace(), tokenizers.decoders.Metaspace()
    size = len(set("".join(words))) + min(sum(words.values()) // _WORDS_PER_SUBWORD + 8, _MOST_SUBWORDS)
    trainer = tokenizers.trainers.BpeTrainer(
        vocab_size=size, special_tokens=[BLANK, _UNKNOWN_TOKEN], show_progress=False
    )
    tokenizer.train_from_iterator((word for word, times in words.items() for _ in range(times)), trainer)
    # This class merges repeats and drops blanks when it decodes, which suits any CTC model.
    return transformers.ParakeetTokenizer(tokenizer_object=tokenizer, pad_token=BLANK, unk_token=_UNKNOWN_TOKEN)
