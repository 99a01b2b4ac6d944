"""What ties a layer to the model that made it."""

from typing import Any

from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.manifest import StoredFile, sha256
from shard_tools.storage import Place
from sstream.confidence.columns import DECODED_CONFIDENCES
from sstream.lang.lexicon import Spellings
from sstream.layers.info import AlignmentInfo, DecodedInfo
from sstream.models.model import Model
from sstream.tensors import Tensors

_SYMBOLS_FILE = "symbols.safetensors"


def start_labels(model: Model, corpus: Corpus, place: Place, kind: str, **values: Any) -> Layer:
    """Start a layer of `model`'s frame labels, which records the model and carries its `Symbols`."""
    is_decoded, hmm = kind == "decoded", model.tensors(Model.hmm)
    words = model.graph.words if is_decoded else ()
    subwords = {"are_subwords": True} if words and model.has_subwords else {}
    unknown = model.tensors(Model.unknown_words) if words and model.has(Model.unknown_words) else Tensors({}, {})
    data = Tensors({**hmm.arrays, **unknown.arrays}, hmm.info | {"words": words} | subwords | unknown.info).encode()
    values |= {"tree": model.hmm.fingerprint, "frame_seconds": model.frame_seconds, **model.provenance}
    values |= {"cased_words": Spellings(words).cased, "symbols": StoredFile(_SYMBOLS_FILE, len(data), sha256(data))}
    if is_decoded:
        values |= {"graph": model.part_hash(Model.graph), "scales": model.scales, "confidences": DECODED_CONFIDENCES}
    layer = (DecodedInfo if is_decoded else AlignmentInfo).create(corpus, place, kind, **values)
    if not (layer.location / _SYMBOLS_FILE).exists():
        (layer.location / _SYMBOLS_FILE).write(data)
    return layer


def check_targets(layer: Layer, model: Model) -> None:
    """Refuse a layer whose frame labels do not mean the same as the model's."""
    info = AlignmentInfo.of(layer)
    for key, wanted in ("tree", model.hmm.fingerprint), ("frame_seconds", model.frame_seconds):
        if getattr(info, key) != wanted:
            raise InputError(
                f"the layer {layer.location} has {key} {getattr(info, key)}, but the model in training has {wanted}: "
                "align or decode again with this model"
            )
