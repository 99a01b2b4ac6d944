"""Compute a model's features for a corpus, with a transform for each speaker if the model uses adaptation."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa

from shard_tools.corpus import Corpus, Shard
from shard_tools.layer import Layer, LayerShard, Row
from shard_tools.storage import Location
from sstream.cluster.cluster import Cluster
from sstream.extraction.features import FeatureJob
from sstream.features.splice import apply_affine, splice
from sstream.hmm.align import align_by_gmm, transcript_graph
from sstream.lattice.paths import best_path
from sstream.layers.info import FeatureInfo
from sstream.models.hybrid import HybridModel
from sstream.models.model import Model
from sstream.runner.job import Job
from sstream.search.beam import Searcher
from sstream.search.settings import SearchSettings
from sstream.status import UNUSABLE_AUDIO, Status
from sstream.stream.feature_layer import ShardFeatures
from sstream.stream.speaker_sums import SpeakerSums

# A rough hypothesis is enough to estimate a speaker's transform, which has far fewer parameters than there are frames.
_SEARCH = SearchSettings(beam=10, lattice_beam=0, max_active=1000, acoustic_scale=1 / 12)
# A sample of the speaker's utterances in each shard is also enough. The first pass only finds a start for the next.
_FIRST_PASS_SECONDS, _LATER_PASS_SECONDS = 45, 150
ADAPTED_SCHEMA = FeatureJob.schema.append(pa.field("transform", pa.binary()))


class Adapter:
    """Gathers fMLLR statistics from an utterance's transcript, or else from the GMM's first-pass hypothesis."""

    def __init__(self, model: HybridModel) -> None:
        self._model = model.for_adaptation

    def statistics(self, normalized: np.ndarray, transform: np.ndarray | None, words: list[str] | None = None) -> Any:
        """Return one utterance's fMLLR statistics, or 0 if it can be neither aligned nor decoded."""
        model, adaptation = self._model, self._model.adaptation
        projected = apply_affine(adaptation.projection, splice(normalized, model.features.splice))
        gmm, features = adaptation.view(projected, transform)
        if words is not None:
            labels = align_by_gmm(transcript_graph(words, model.lexicon, model.hmm), gmm, features)
        elif not model.has(Model.graph):
            labels = None
        else:
            trellis = self._searcher.search(gmm.loglikes(features), _SEARCH)
            labels = best_path(trellis.lattice, _SEARCH.scales).labels if trellis else None
        if labels is None:
            return 0.0
        pdfs, is_speech = model.hmm.transitions.pdf[labels], model.hmm.is_speech[labels]
        return adaptation.statistics(projected, transform, pdfs, is_speech)

    def transform(self, utterances: Sequence[np.ndarray]) -> np.ndarray:
        """Estimate one speaker's transform from the normalised features of their utterances."""
        adaptation, transform = self._model.adaptation, None
        for passes_left in reversed(range(self._model.features.adaptation_passes)):
            statistics = sum(self.statistics(features, transform) for features in utterances)
            transform = adaptation.transform(statistics, is_last_pass=not passes_left)
        return adaptation.whole(transform)

    @cached_property
    def _searcher(self) -> Searcher:
        return Searcher(self._model.graph)


@dataclass(frozen=True)
class _Pass(Job):
    """A job that reads plain features, and the fMLLR statistics of the previous pass, which are in `before`."""

    model: HybridModel
    plain: Layer
    before: Layer | None

    def transforms(self, shard: Shard, speakers: list[str], is_last_pass: bool) -> dict[str, np.ndarray]:
        def figures(rows: LayerShard, number: int) -> np.ndarray | None:
            data = rows.bulky("fmllr", number)
            return None if data is None else np.frombuffer(data, "<f4").astype(np.float64)

        if self.before is None:
            return {}
        totals = SpeakerSums(self.before, ["fmllr"], figures).around(shard, speakers=speakers)
        return {speaker: self.model.adaptation.transform(total, is_last_pass) for speaker, total in totals.items()}


@dataclass(frozen=True)
class _StatisticsJob(_Pass):
    """Sums each speaker's fMLLR statistics over the shard, and stores the sum with their first utterance."""

    supervised: bool

    schema = pa.schema({"id": pa.string(), "status": pa.string(), "fmllr": pa.binary()})

    @cached_property
    def _adapter(self) -> Adapter:
        return Adapter(self.model)

    def prepare(self, shard: Shard, numbers: Sequence[int]) -> Iterator[Row]:
        features = ShardFeatures(self.plain, shard)
        speakers = [utterance.speaker for utterance in features.utterances]
        transforms = self.transforms(shard, speakers, is_last_pass=False)
        is_rough = self.before is None and self.model.features.adaptation_passes > 1
        enough = _FIRST_PASS_SECONDS if is_rough else _LATER_PASS_SECONDS
        for speaker, group in groupby(numbers, lambda number: features.utterances[number].speaker):
            own, total = list(group), 0.0
            seconds = sum(features.utterances[number].seconds for number in own)
            for number in own[:: math.ceil(seconds / enough) or 1]:
                text = features.utterances[number].text if self.supervised else None
                if features.status(number) not in UNUSABLE_AUDIO:
                    words = None if text is None else self.model.transcript_words(text)
                    total += self._adapter.statistics(features[number], transforms.get(speaker), words)
            yield {"status": Status.OK, "fmllr": np.asarray(total, "<f4").tobytes() if np.ndim(total) else None}
            yield from ({"status": Status.OK} for _ in own[1:])


@dataclass(frozen=True)
class _TransformJob(_Pass):
    """Copies the rows of the plain layer, and adds the transform from spliced frames to the model's features."""

    schema = ADAPTED_SCHEMA

    def prepare(self, shard: Shard, numbers: Sequence[int]) -> Iterator[Row]:
        plain = self.plain.read(shard)
        speakers = self.layer.corpus.index(shard, "speaker")[0].to_pylist()
        transforms = self.transforms(shard, speakers, is_last_pass=True)
        adaptation = self.model.adaptation
        whole = {name: adaptation.whole(transforms.get(name)).astype("<f4").tobytes() for name in set(speakers)}
        for number in numbers:
            row = {column: plain.value(column, number) for column in ("status", "statistics")}
            yield row | {"features": plain.bulky("features", number), "transform": whole[speakers[number]]}


def model_features(
    place: Location, model: HybridModel, corpus: Corpus, cluster: Cluster, cached: bool, supervised: bool = False
) -> Layer:
    """Write a layer of the model's features. If `supervised`, speaker adaptation uses the transcripts."""
    title = "Features" if cached else "Speaker statistics"
    if model.features.transform == "none":
        return cluster.run(FeatureJob.create(corpus, place, model.only(HybridModel.encoder), cached), title)
    plain = cluster.run(FeatureJob.create(corpus, place / "plain", HybridModel(model.features.plain), cached), title)
    return adapt_features(place, model, plain, cluster, supervised)


def adapt_features(place: Location, model: HybridModel, plain: Layer, cluster: Cluster, supervised: bool) -> Layer:
    """Write a layer with the features of the layer `plain`, and each speaker's transform."""
    model.require(HybridModel.adaptation)
    hashes = {part.name: model.for_adaptation.part_hash(part) for part in (HybridModel.adaptation, Model.graph)}
    settings = {"features": model.features, "cached": FeatureInfo.of(plain).cached, "supervised": supervised}
    layer = FeatureInfo.create(plain.corpus, place, "features", **settings, **hashes)
    before = None
    for number in range(1, model.features.adaptation_passes + 1):
        statistics = Layer.create(layer.corpus, layer.location / f"pass{number}", "fmllr", {})
        before = cluster.run(_StatisticsJob(statistics, model, plain, before, supervised), f"Adapting, pass {number}")
    return cluster.run(_TransformJob(layer, model, plain, before), "Speaker transforms")
