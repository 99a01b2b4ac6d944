"""Give a CTC model of letters an output for each letter that it lacks."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path

import torch

from shard_tools.storage import Location
from sstream.models.model import Model
from sstream.pretrained.ctc import CtcModel
from sstream.pretrained.finetuning import with_network
from sstream.progress import note, some


def add_letters(folder: Location, model: Model, letters: Sequence[str]) -> Model:
    """Save the model with a new output layer if it lacks any of `letters`. Its old outputs keep their weights."""
    import transformers

    ctc = CtcModel(model.in_float32())
    spoken = "".join(compress(ctc.tokens.names, ctc.tokens.is_spoken))
    in_its_case = str.upper if spoken.isupper() else str.lower
    lacking = "".join(in_its_case(letter) for letter in letters if not ctc.spell(letter))
    missing = sorted(set(lacking) - set(ctc.tokens.names))
    if not missing or ctc.tokens.separator is None:
        return model.save(folder)
    note(
        f"The model lacks {len(missing)} letters of the transcripts, so it gets a new output layer: {some(missing, 20)}"
    )
    network, old, names = ctc.network.cpu(), ctc.network.lm_head, [*ctc.tokens.names, *missing]
    network.lm_head = torch.nn.Linear(old.in_features, len(names))
    with torch.no_grad():  # A new letter starts as the mean of the old ones.
        for new_values, old_values in zip(network.lm_head.parameters(), old.parameters(), strict=True):
            new_values[:] = old_values[torch.from_numpy(ctc.tokens.is_spoken)].mean(dim=0)
            new_values[: len(old_values)] = old_values
    network.config.vocab_size = len(names)
    with tempfile.TemporaryDirectory() as scratch:
        vocabulary = Path(scratch, "vocab.json")
        vocabulary.write_text(json.dumps({name: number for number, name in enumerate(names) if name}))
        special = {f"{kind}_token": getattr(ctc.tokenizer, f"{kind}_token") for kind in ("pad", "unk", "bos", "eos")}
        tokenizer = transformers.Wav2Vec2CTCTokenizer(
            str(vocabulary),
            word_delimiter_token=names[ctc.tokens.separator],
            do_lower_case=ctc.tokenizer.do_lower_case,
            **special,
        )
        stale = {"added_tokens.json", "special_tokens_map.json", "tokenizer.json"}
        model = replace(model, files={name: file for name, file in model.files.items() if name not in stale})
        return with_network(folder, model, network, tokenizer).save(folder)
