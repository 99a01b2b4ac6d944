"""Refuse a model's files that cannot be run, before any work, and say what to do about it."""

from __future__ import annotations

from pathlib import Path

from shard_tools.errors import InputError
from shard_tools.manifest import read_json
from shard_tools.storage import LocalPath
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained import peft_adapter
from sstream.pretrained.architectures import architecture_of
from sstream.pretrained.loading import read_config


def check_layout(name: str, folder: Path) -> None:
    """Refuse a folder that is not a whole model in the transformers format, with its weights in safetensors."""
    files = {path.name for path in folder.glob("*")}
    has_weights = not files.isdisjoint(["model.safetensors", "model.safetensors.index.json"])
    if peft_adapter.CONFIG in files and not has_weights:
        base = read_json(LocalPath(folder / peft_adapter.CONFIG)).get("base_model_name_or_path") or "its base model"
        raise InputError(
            f"{name} is a PEFT adapter without the model that it adapts. Put the adapter and the files of {base} "
            "into one folder, or merge the two with peft's merge_and_unload and write the result with save_pretrained"
        )
    config = read_json(LocalPath(folder / "config.json")) if "config.json" in files else None
    if not has_weights and ("model.bin" in files or "suppress_ids" in (config or ())):
        raise InputError(
            f"{name} is a model in CTranslate2's format, as faster-whisper uses. Name the transformers model that it "
            "was converted from, such as hf:openai/whisper-small"
        )
    if config is None:
        raise InputError(f"{name} has no config.json. Expected hf:NAME, or a folder in the transformers format")
    if not has_weights:
        raise InputError(
            f"{name} has no model.safetensors. Weights such as pytorch_model.bin are pickles, which can run code, so "
            "they are not read. If you trust them, load the model with transformers, write it to a folder with "
            "save_pretrained, and copy the files of its tokeniser and feature extractor there"
        )
    adapter = {peft_adapter.CONFIG, peft_adapter.WEIGHTS}
    if not files.isdisjoint([*adapter, "adapter_model.bin"]) and (missing := adapter - files):
        raise InputError(
            f"{name} has a PEFT adapter without {' and '.join(sorted(missing))}, and an adapter in a pickle is not "
            "read. Write the adapter again with peft's save_pretrained, or remove its files to run the model without it"
        )


def check_head(model: PretrainedModel) -> None:
    """Refuse a model that recognises no words."""
    config = read_config(model, "config.json")
    if not architecture_of(model).recognises_words(classes := config.get("architectures") or []):
        kind = ", ".join(classes) or config.get("model_type") or "model of unknown kind"
        raise InputError(
            f"{model.origin.name} is a {kind}, which has no CTC head "
            "and is not a whole Whisper, so sstream cannot recognise words with it. "
            "Choose a CTC model, a Parakeet or a Whisper"
        )


def check_tokenizer(model: PretrainedModel) -> None:
    """Refuse a model without a tokeniser. For some types, transformers would make up an empty one."""
    if not architecture_of(model).has_tokenizer(model.files.keys()):
        name = model.origin.name
        raise InputError(
            f"{name} has no tokeniser, so its outputs cannot be read as text. Copy tokenizer.json or vocab.json, and "
            "the tokeniser's other files, from the model that it was trained from, or call its processor's "
            "save_pretrained on this folder"
        )
