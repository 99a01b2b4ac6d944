"""One corpus of a stream, with the layers that say what to train on."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from shard_tools.ahead import map_ahead
from shard_tools.corpus import Corpus
from shard_tools.errors import InputError, StorageError
from shard_tools.layer import Layer, layer_names
from shard_tools.open import open_corpus
from shard_tools.storage import Place, reading_threads
from sstream.criteria.segments import Segment
from sstream.features.frontends import settings_for
from sstream.features.settings import FeatureSettings
from sstream.hmm.hmm import Hmm
from sstream.layers.info import AlignmentInfo, FeatureInfo, read_symbols
from sstream.layers.left_out import left_out
from sstream.stream.examples import Labelling, ShardExamples
from sstream.stream.feature_layer import FreshFeatures, ShardFeatures, refuse_transform, statistics_sums
from sstream.stream.supervision import Supervision
from sstream.stream.weighting import LayerWeighting, Weighting

Features = Place | Layer | Mapping[str, Any] | FeatureSettings | None


class Source:
    """A corpus as a `Stream` reads it.

    `layer` gives targets if it is aligned or decoded, and with a `weighting` also weights. `features` is a feature
    layer, or else settings such as `{"bins": 80}` for features that are computed on the fly and normalised for each
    utterance. With "waveform", batches hold samples at 16 kHz, and words with their times and weights; for another
    rate, give `{"kind": "waveform", "sample_rate": 8000}`. An epoch holds the corpus `repeats` times, or as much of it
    as makes up its `share` of the mix.

    `soft_targets` names a decoded layer whose lattices give soft targets. With `segments`, the weights of each HMM
    `state` or `phone` are scaled to sum to 1, so that each counts once however long it lasts.

    Rejected utterances, overlapped speech, and the duplicates and leaks of a survey have no weight, unless `keep_all`.

    >>> Stream([Source("train", layer="aligned", repeats=3), Source("calls", layer="decoded", weighting=top)])
    """

    def __init__(
        self,
        corpus: Place | Corpus,
        *,
        layer: Place | Layer | None = None,
        weighting: Weighting | None = None,
        features: Features = None,
        repeats: int = 1,
        share: float | None = None,
        soft_targets: Place | Layer | None = None,
        segments: Segment | None = None,
        keep_all: bool = False,
    ) -> None:
        if segments not in (None, "state", "phone"):
            raise InputError(f"segments are `state` or `phone`, not {segments!r}")
        is_share_valid = share is None or (0 < share < math.inf and repeats == 1)
        if not isinstance(repeats, int) or repeats < 1 or not is_share_valid:
            raise InputError("a source has either a whole number of repeats, or a share above 0")
        if weighting is not None and layer is None:
            raise InputError("a weighting needs a layer with confidences")
        self.corpus = open_corpus(corpus)
        self.keep_all, self.left_out = keep_all, {} if keep_all else left_out(self.corpus)
        self.weighting = weighting
        self.repeats = repeats
        self.share = share
        self.layer = None if layer is None else self._open(layer)
        self.feature_layer: Layer | None = None
        if features == "waveform" and features not in layer_names(self.corpus):
            features = {"kind": "waveform"}
        if features is None or isinstance(features, Mapping | FeatureSettings):
            self.features = settings_for(self.corpus, FeatureSettings.checked(dict(features or {})))
            refuse_transform(self.features)
        else:
            self.feature_layer = self._open(features)
            self.features = FeatureInfo.of(self.feature_layer).features
        self.labelling: Labelling | None = None
        if self.layer is not None:
            hmm = None if self.layer.kind == "words" else read_symbols(self.layer).hmm
            lattices = None if soft_targets is None else self._open(soft_targets)
            is_same_tree = lattices and hmm and AlignmentInfo.of(lattices).tree == hmm.fingerprint
            if lattices and not (is_same_tree and "scales" in lattices.settings):
                raise InputError(f"soft targets need a layer of lattices with the tree of {self.layer.location}")
            weigher = LayerWeighting.of(weighting, self.layer) if weighting else None
            self.labelling = Labelling(self.layer, hmm, weigher, lattices, segments)
        if (soft_targets or segments) and not (self.labelling and self.labelling.hmm):
            raise InputError("soft targets and segments need a layer with alignments")
        self._opened: dict[int, ShardExamples | StorageError] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_opened": {}}

    def changed(self, **arguments: Any) -> Source:
        """Return a new source with some of the constructor's arguments replaced."""
        present: dict[str, Any] = {"corpus": self.corpus, "layer": self.layer, "weighting": self.weighting}
        present |= {"features": self.feature_layer or self.features, "repeats": self.repeats, "share": self.share}
        present["keep_all"] = self.keep_all
        if self.labelling is not None:
            present |= {"soft_targets": self.labelling.lattices, "segments": self.labelling.segments}
        return Source(**present | arguments)

    def supervised(self, supervision: Supervision | None, targets: bool = True) -> Source:
        """Return a copy of this source whose batches also hold lattices, for sstream's own sequence training."""
        assert self.labelling is not None
        source = copy.copy(self)
        source.labelling = self.labelling._replace(supervision=supervision, targets=targets)
        return source

    @property
    def hmm(self) -> Hmm | None:
        """The HMM that the source's targets belong to, or None if it gives no targets."""
        return self.labelling.hmm if self.labelling and self.labelling.targets else None

    @property
    def is_soft(self) -> bool:
        return bool(self.hmm and self.labelling and self.labelling.lattices)

    @property
    def threads(self) -> int:
        """The number of threads with which to read the source's storage."""
        layers = (layer.location for layer in (self.layer, self.feature_layer) if layer is not None)
        return max(map(reading_threads, [self.corpus.home, *layers]))

    def open_shards(self, numbers: Iterable[int]) -> dict[int, ShardExamples | StorageError]:
        """Open these shards, giving the error for any that is unreadable. They stay open until the next call."""

        def open_shard(number: int) -> ShardExamples | StorageError:
            if isinstance(known := kept.get(number), ShardExamples):
                return known
            shard = self.corpus.shards[number]
            try:
                features = (
                    ShardFeatures(layer, shard, sums) if layer else FreshFeatures(self.corpus, shard, self.features)
                )
                return ShardExamples(shard, features, self.labelling, None if self.keep_all else self.left_out)
            except StorageError as error:
                return error

        wanted, layer = sorted(set(numbers)), self.feature_layer
        sums = statistics_sums(layer) if layer else None
        kept = self._opened = {number: self._opened[number] for number in wanted if number in self._opened}
        self._opened = dict(zip(wanted, map_ahead(open_shard, wanted, self.threads), strict=True))
        return self._opened

    def _open(self, layer: Place | Layer) -> Layer:
        return Layer.open(self.corpus, layer.location if isinstance(layer, Layer) else layer)


def lattice_layer(source: Source) -> Layer:
    """Return the layer that has a source's lattices: the one given for soft targets, or else its own."""
    assert source.labelling is not None
    return source.labelling.lattices or source.labelling.layer


def check_alike(sources: Sequence[Source]) -> None:
    """Refuse sources that cannot share a batch, because their features or targets differ in meaning."""
    if not sources:
        raise InputError("a stream needs a corpus")

    def facts(source: Source) -> dict[str, object]:
        features = source.features.model_dump() | {"sample_rate": source.features.rate}
        return {"features": features, "targets of the tree": source.hmm.fingerprint if source.hmm else None}

    for source in sources[1:]:
        for key, value in facts(source).items():
            if value != (first := facts(sources[0])[key]):
                here, there = source.corpus.location, sources[0].corpus.location
                raise InputError(f"{here} has {key} {value}, but {there} has {first}")
