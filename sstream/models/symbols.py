"""A layer of alignments or lattices carries the HMM and words that its numbers stand for."""

from __future__ import annotations

from typing import Any, NamedTuple

from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.local_copy import local_copy
from shard_tools.manifest import StoredFile, sha256
from shard_tools.storage import Place
from sstream.confidence.columns import DECODED_CONFIDENCES
from sstream.features.settings import FRAME_SECONDS
from sstream.hmm.hmm import Hmm
from sstream.lang.lexicon import Spellings
from sstream.models.model import Model
from sstream.models.parts import Part, load_hmm

_FILE = "symbols.safetensors"


class Symbols(NamedTuple):
    hmm: Hmm
    words: tuple[str, ...]


def create_layer(model: Model, corpus: Corpus, place: Place, kind: str, settings: dict[str, Any]) -> Layer:
    """A layer that records `settings` and the model, and refuses to go on under others."""
    hmm, words = model.part("hmm"), model.graph.words if kind == "decoded" else ()
    data = Part(hmm.arrays, hmm.info | {"words": words}).encode()
    recorded: dict[str, Any] = {
        "model": model.fingerprint,
        "tree": model.hmm.fingerprint,
        "frame_seconds": round(FRAME_SECONDS * model.hmm.frame_subsampling, 6),
        "cased_words": Spellings(words).cased,
        "symbols": {"name": _FILE, "size": len(data), "sha256": sha256(data)},
    }
    if kind == "decoded":
        recorded = {"graph": model.part_hash("graph"), "scales": model.scales._asdict(), **recorded}
        recorded["confidences"] = DECODED_CONFIDENCES
    layer = Layer.create(corpus, place, kind, settings | recorded)
    if not (layer.location / _FILE).exists():
        (layer.location / _FILE).write(data)
    return layer


def read_symbols(layer: Layer) -> Symbols:
    if "symbols" not in layer.settings:
        raise InputError(f"{layer.location} is a layer of kind {layer.kind!r}, which has no alignments")
    part = Part.map(local_copy(layer.location, StoredFile(**layer.settings["symbols"])))
    return Symbols(load_hmm(part), tuple(part.info["words"]))
