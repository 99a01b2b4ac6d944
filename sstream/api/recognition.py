"""Run a model over speech."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from shard_tools.audio import AudioError
from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.layer import Layer, locate_layer
from shard_tools.manifest import sha256
from shard_tools.open import open_corpus
from shard_tools.storage import Location, Place
from sstream.api.arguments import File, as_list, borrow
from sstream.cluster.cluster import Cluster
from sstream.features.frontend import extract, normalize
from sstream.lattice.paths import best_path
from sstream.models.model import Model
from sstream.status import UNUSABLE_AUDIO
from sstream.steps.adapt import Adapter
from sstream.steps.align import align_corpus
from sstream.steps.decode import Decoder, decode_corpus
from sstream.steps.rescore import check_source, rescore_layer
from sstream.steps.rescorer import NEURAL, NGRAM, check_vocabulary, read_rescoring_lms


def decode(
    model: Place,
    corpus: Place | Corpus,
    *,
    layer: Place,
    rescore_lm: File | Sequence[File] = (),
    beam: float | None = None,
    lattice_beam: float | None = None,
    max_active: int | None = None,
    determinize: str | None = None,
    encoding: str | None = None,
    cluster: Cluster | None = None,
) -> Layer:
    """Write a layer of lattices, words and confidences. What is not given is as the model has it."""
    opened, speech = Model.open(model), open_corpus(corpus)
    search = opened.search.changed(beam=beam, lattice_beam=lattice_beam, max_active=max_active, determinize=determinize)
    opened = _with_lms(replace(opened, search=search), rescore_lm, encoding, locate_layer(speech, layer))
    with borrow(cluster) as cluster:
        return decode_corpus(opened, speech, layer, cluster)


def rescore(
    model: Place,
    corpus: Place | Corpus,
    *,
    layer: Place,
    lm: File | Sequence[File],
    out_layer: Place,
    encoding: str | None = None,
    cluster: Cluster | None = None,
) -> Layer:
    """Write a copy of a decoded layer under an ARPA model, a neural one or both, with new words and confidences."""
    opened, source = Model.open(model), Layer.open(open_corpus(corpus), layer)
    check_source(opened, source)
    opened = _with_lms(opened, lm, encoding, locate_layer(source.corpus, out_layer))
    with borrow(cluster) as cluster:
        return rescore_layer(opened, source, out_layer, cluster)


def align(
    model: Place, corpus: Place | Corpus, *, layer: Place, words: Place | None = None, cluster: Cluster | None = None
) -> Layer:
    """Write a layer of frame targets and word times: for the transcripts, or for the layer `words`.

    An LF-MMI model also stores the lattices of pronunciations that its training needs.
    """
    opened, speech = Model.open(model), open_corpus(corpus)
    source = None if words is None else Layer.open(speech, words)
    if source is not None:
        source.read(speech.shards[0], "words")
    elif not any(shard.transcribed for shard in speech.shards):
        raise InputError(f"{speech.location} has no transcripts to align. To align the words of a layer, add --words")
    with borrow(cluster) as cluster:
        return align_corpus(
            opened, speech, layer, cluster, transcripts=source, lattices=opened.hmm.frame_subsampling > 1
        )


def transcribe(model: Place, audio: File | Sequence[File], *, one_speaker: bool = False) -> list[str]:
    """The words of each file. Features are normalised file by file, or with `one_speaker` over all of them."""
    opened, raws = Model.open(model), []
    for file in as_list(audio):
        try:
            raws.append(extract(Path(file), opened.features))
        except AudioError as error:
            raise InputError(f"{file} {error}") from None
    decoder, texts = Decoder.of(opened), [""] * len(raws)
    usable = [number for number, raw in enumerate(raws) if raw.status not in UNUSABLE_AUDIO]
    for numbers in [usable] if one_speaker else [[number] for number in usable]:
        statistics = np.sum([raws[number].statistics() for number in numbers], axis=0)
        utterances = [normalize(raws[number].matrix, statistics, opened.features) for number in numbers]
        if opened.features.transform != "none":
            utterances = Adapter(opened).adapt(utterances)
        for number, features in zip(numbers, utterances, strict=True):
            if hypothesis := decoder(*opened.loglikes([features])):
                words = best_path(hypothesis.lattice, opened.scales).word
                texts[number] = " ".join(opened.graph.words[word] for word in words if word)
    return texts


def _with_lms(model: Model, files: File | Sequence[File], encoding: str | None, layer: Location) -> Model:
    """The language models are compiled once and put inside the layer, where every node can reach them."""
    if not files:
        return model
    model.require("lm")
    lms = read_rescoring_lms(as_list(files), encoding)
    check_vocabulary(lms, model.graph.words[1:])
    model = model.without(NGRAM, NEURAL)
    for name, part in lms.items():
        model = model.with_parts(layer / "lms" / sha256(part.encode())[:16], **{name: part})
    return model
