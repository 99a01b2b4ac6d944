"""Run a model over speech."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from shard_tools.audio import AudioError
from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.storage import Place
from sstream.api.arguments import File, borrow, open_corpus
from sstream.cluster.cluster import Cluster
from sstream.features.frontend import extract, normalize
from sstream.lattice.paths import best_path
from sstream.models.model import Model
from sstream.recipe.align import align_corpus
from sstream.recipe.decode import Decoder, decode_corpus
from sstream.status import UNUSABLE_AUDIO


def decode(
    model: Place,
    corpus: Place | Corpus,
    *,
    layer: Place,
    beam: float | None = None,
    lattice_beam: float | None = None,
    max_active: int | None = None,
    determinize: str | None = None,
    cluster: Cluster | None = None,
) -> Layer:
    """Write a layer of lattices, words and confidences. Search settings that are not given are the model's."""
    opened = Model.open(model)
    search = opened.search.changed(beam=beam, lattice_beam=lattice_beam, max_active=max_active, determinize=determinize)
    with borrow(cluster) as cluster:
        return decode_corpus(replace(opened, search=search), open_corpus(corpus), layer, cluster)


def align(model: Place, corpus: Place | Corpus, *, layer: Place, cluster: Cluster | None = None) -> Layer:
    """Write a layer of frame targets and word times for the corpus's transcripts."""
    opened, speech = Model.open(model), open_corpus(corpus)
    if not any(shard.transcribed for shard in speech.shards):
        raise InputError(f"{speech.location} has no transcripts to align")
    with borrow(cluster) as cluster:
        return align_corpus(opened, speech, layer, cluster)


def transcribe(model: Place, audio: File | Sequence[File], *, one_speaker: bool = False) -> list[str]:
    """The words of each file. Features are normalised file by file, or with `one_speaker` over all of them."""
    opened, raws = Model.open(model), []
    for file in [audio] if isinstance(audio, str | os.PathLike) else audio:
        try:
            raws.append(extract(Path(file), opened.features))
        except AudioError as error:
            raise InputError(f"{file} {error}") from None
    decoder, texts = Decoder(opened), []
    statistics = [raw.statistics() for raw in raws]
    for raw, own in zip(raws, statistics, strict=True):
        hypothesis = None
        if raw.status not in UNUSABLE_AUDIO:
            features = normalize(raw.matrix, np.sum(statistics, axis=0) if one_speaker else own, opened.features)
            hypothesis = decoder(*opened.loglikes([features]))
        words = best_path(hypothesis.lattice, opened.scales).word if hypothesis else ()
        texts.append(" ".join(opened.graph.words[word] for word in words if word))
    return texts
