"""Give a CTC model of letters an output for each letter that it lacks."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import torch

from shard_tools.storage import Location
from sstream.lang.tokens import join_tokens
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.architectures import architecture_of
from sstream.pretrained.architectures.architecture import adapter_languages
from sstream.pretrained.ctc import CtcModel
from sstream.pretrained.finetuning import with_network
from sstream.pretrained.output_layer import resized_head
from sstream.pretrained.tokenizer import CtcTokenizer
from sstream.progress import note, some


def add_letters(folder: Location, model: PretrainedModel, letters: Sequence[str]) -> PretrainedModel:
    """Save the model with an output for each of `letters`. Its old outputs keep their weights.

    A model with language adapters becomes a plain model of its one language, so that no adapter file can undo training.
    """
    ctc = CtcModel(model)
    in_its_case = str.upper if join_tokens(compress(ctc.tokens.names, ctc.tokens.is_spoken)).isupper() else str.lower
    lacking = "".join(in_its_case(letter) for letter in letters if not ctc.spell(letter))
    missing = sorted(set(lacking) - set(ctc.tokenizer.own_names))
    if ctc.tokens.separator is None or not (missing or adapter_languages(model)):
        return model.save(folder)
    if missing:
        note(
            f"The model lacks {len(missing)} letters of the transcripts, and gets outputs for them: {some(missing, 20)}"
        )
    tokenizer, network = _tokenizer_with(ctc.tokenizer, missing), ctc.network.cpu()
    old = network.get_submodule(head := architecture_of(model).head)
    new = resized_head(network, head, max([len(old.weight) - 1, *tokenizer.convert_tokens_to_ids(missing)]) + 1)
    with torch.no_grad():  # A new letter starts as the mean of the old ones.
        for new_values, old_values in zip(new.parameters(), old.parameters(), strict=True):
            new_values[:] = old_values[torch.from_numpy(ctc.tokens.is_spoken)].mean(dim=0)
            new_values[: len(old_values)] = old_values
    stale = "added_tokens.json", "special_tokens_map.json", "tokenizer.json", "adapter."
    model = replace(model, files={name: file for name, file in model.files.items() if not name.startswith(stale)})
    return with_network(folder, model, network, tokenizer).save(folder)


def unspelled_share(model: PretrainedModel, words: Mapping[str, int]) -> float:
    """Return the share of these words that a model of subwords cannot write. A model of letters can be given more."""
    if (ctc := CtcModel(model)).tokens.separator is not None:
        return 0.0
    return sum(times for word, times in words.items() if not ctc.spell(word)) / max(sum(words.values()), 1)


def _tokenizer_with(tokenizer: CtcTokenizer, letters: list[str]) -> Any:
    """Return a tokeniser of transformers in which the letters follow the network's old outputs."""
    import transformers

    old, names = tokenizer.library, tokenizer.own_names
    if old.is_fast:
        old.add_tokens([f"<unused{number}>" for number in range(len(old), len(names))], special_tokens=True)
        old.add_tokens(letters)
        return old
    assert tokenizer.tokens.separator is not None
    # An output that the tokeniser does not know has the name of the unknown token, which keeps its first number.
    numbers = {name: number for number, name in reversed(list(enumerate([*names, *letters])))}
    special = {f"{kind}_token": getattr(old, f"{kind}_token") for kind in ("pad", "unk", "bos", "eos")}
    with tempfile.TemporaryDirectory() as scratch:
        (vocabulary := Path(scratch, "vocab.json")).write_text(json.dumps(numbers), "utf-8")
        return transformers.Wav2Vec2CTCTokenizer(
            str(vocabulary),
            word_delimiter_token=names[tokenizer.tokens.separator],
            do_lower_case=old.do_lower_case,
            **special,
        )
