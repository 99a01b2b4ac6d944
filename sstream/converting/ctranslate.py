"""Write a Whisper model for faster-whisper, in the format of CTranslate2."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from ctranslate2.converters import TransformersConverter

from shard_tools.errors import InputError
from sstream.models.model import Model
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.architectures.whisper import load_processors
from sstream.pretrained.loading import loading, read_config


def write_for_faster_whisper(model: Model, folder: Path, with_int8: bool) -> dict[str, Any]:
    """Return the settings of example.py. There is no int8 file, since CTranslate2 rounds the weights as it loads."""
    if not isinstance(model, PretrainedModel) or model.recogniser != "whisper":
        raise InputError("faster-whisper runs only Whisper, which this model is not. Use --format sherpa-onnx")
    with loading(model) as source:
        TransformersConverter(source).convert(str(folder), force=True)
    config, converted = read_config(model, "config.json"), json.loads((folder / "config.json").read_bytes())
    # Without these two files, faster-whisper would fetch another model's tokeniser and assume 80 bands.
    extractor, tokenizer = load_processors(model, config["num_mel_bins"])
    extractor.to_json_file(folder / "preprocessor_config.json")
    tokenizer.backend_tokenizer.save(str(folder / "tokenizer.json"))
    # A distilled model may name heads of layers that it lacks, on which CTranslate2 crashes.
    converted["alignment_heads"] = [head for head in converted["alignment_heads"] if head[0] < config["decoder_layers"]]
    (folder / "config.json").write_text(json.dumps(converted, indent=2))
    return {"language": model.origin.language, "suppress_tokens": converted["suppress_ids"]}
