"""Convert a Whisper model to CTranslate2's format, once for each machine."""

from __future__ import annotations

import json
import tempfile
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from shard_tools.cache import cache_folder
from shard_tools.manifest import fingerprint
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.architectures.whisper import whisper_languages
from sstream.pretrained.loading import check_weights, loading
from sstream.runner.runtime import NumberType
from sstream.tensors import Tensors

# Raise this with any change to what `_convert` writes, so that folders in the cache are made anew.
_VERSION = 2


def converted(model: PretrainedModel, number_type: NumberType) -> Path:
    """Return the folder of the model in CTranslate2's format."""
    import ctranslate2

    files = {name: file.sha256 for name, (_, file) in model.files.items()}
    key = fingerprint([_VERSION, ctranslate2.__version__, number_type, files])
    folder = cache_folder() / "whisper" / key
    if not folder.exists():
        with FileLock(folder.with_suffix(".lock")):
            if not folder.exists():
                _convert(model, folder, number_type)
    return folder


def _convert(model: PretrainedModel, folder: Path, number_type: NumberType) -> None:
    import transformers
    from ctranslate2.converters import TransformersConverter

    class ReportingConverter(TransformersConverter):
        """It keeps the report on loading, since weights that the files lack get random values."""

        def load_model(self, model_class: Any, model_name_or_path: str, **options: Any) -> Any:
            network, self.report = model_class.from_pretrained(model_name_or_path, output_loading_info=True, **options)
            return network

    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        draft = Path(scratch, "model")
        with loading(model) as source:
            converter = ReportingConverter(source)
            converter.convert(str(draft), quantization=number_type)
            transformers.AutoTokenizer.from_pretrained(source).backend_tokenizer.save(str(draft / "tokenizer.json"))
            sizes = transformers.WhisperConfig.from_pretrained(source)
        check_weights(model, converter.report)
        filters = transformers.WhisperFeatureExtractor(sizes.num_mel_bins).mel_filters.astype(np.float32)
        (draft / "mel.safetensors").write_bytes(Tensors({"filters": filters}, {}).encode())
        config, tokens = (json.loads((draft / name).read_bytes()) for name in ("config.json", "vocabulary.json"))
        # The converter takes these from the tokenizer if the model has no list, and may then find none.
        config["lang_ids"] = sorted(tokens.index(token) for token in whisper_languages(model))
        config["alignment_heads"] = _alignment_heads(config["alignment_heads"], sizes)
        # CTranslate2 knows a multilingual model by the empty token. Text is made from ids, so any token can stand in.
        if config["lang_ids"] and "" not in tokens:
            tokens[next(n for n, token in enumerate(tokens) if not token.startswith("<"))] = ""
        for name, content in ("config.json", config), ("vocabulary.json", tokens):
            (draft / name).write_text(json.dumps(content), "utf-8")
        draft.rename(folder)


def _alignment_heads(listed: list[list[int]], sizes: Any) -> list[list[int]]:
    """Return the attention heads that give word times, as pairs of a decoder layer and a head.

    A distilled model often carries its teacher's list, on which CTranslate2 crashes. Such a list says nothing of this
    model, so all heads in the upper half of its layers are used, as for a model with no list.
    """
    layers, heads = sizes.decoder_layers, sizes.decoder_attention_heads
    if listed and all(0 <= layer < layers and 0 <= head < heads for layer, head in listed):
        return listed
    return [list(pair) for pair in product(range(layers // 2, layers), range(heads))]
