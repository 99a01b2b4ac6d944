"""Refuse a model's files that cannot be run, before any work, and say what to do about it."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path
from typing import Any

from shard_tools.errors import InputError
from shard_tools.manifest import read_json
from shard_tools.storage import LocalPath
from sstream.pretrained import peft_adapter

_WHISPERS = "WhisperForConditionalGeneration", "WhisperModel"
_VOCABULARIES = "tokenizer.json", "tokenizer.model", "vocab.json", "vocab.txt"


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


def choose_recogniser(name: str, config: dict[str, Any]) -> str:
    """Return the recogniser for a model with this configuration, or refuse a model that recognises no words."""
    architectures, kind = config.get("architectures") or [], config.get("model_type")
    if kind == "whisper" and set(architectures) <= set(_WHISPERS):
        return "whisper"
    if any(each.endswith("ForCTC") for each in architectures):
        return "ctc"
    raise InputError(
        f"{name} is a {', '.join(architectures) or kind or 'model of unknown kind'}, which has no CTC head and is not "
        "a whole Whisper, so sstream cannot recognise words with it. Choose a CTC model or a Whisper"
    )


def check_tokenizer(name: str, files: Collection[str], is_whisper: bool) -> None:
    """Refuse a model without a tokeniser. For some types, transformers would make up an empty one."""
    if is_whisper:
        is_whole = "tokenizer.json" in files or {"vocab.json", "merges.txt", "added_tokens.json"} <= set(files)
    else:
        is_whole = any(file in files for file in _VOCABULARIES)
    if not is_whole:
        raise InputError(
            f"{name} has no tokeniser, so its outputs cannot be read as text. Copy tokenizer.json or vocab.json, and "
            "the tokeniser's other files, from the model that it was trained from, or call its processor's "
            "save_pretrained on this folder"
        )
