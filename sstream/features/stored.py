"""Feature settings that follow from a corpus."""

from __future__ import annotations

from collections import Counter

from shard_tools.corpus import Corpus
from shard_tools.matrices import decode_matrix
from sstream.features.settings import FeatureSettings

_SAMPLED_SHARDS = 16


def settings_for(corpus: Corpus, settings: FeatureSettings) -> FeatureSettings:
    """A corpus that was packed from features has no others."""
    [first, *_] = corpus.utterances(corpus.shards[0])
    if first.sample_rate == 0:
        bins = decode_matrix(corpus.audio(corpus.shards[0], first)).shape[1]
        return settings.changed(kind="stored", bins=bins, pitch=False, sample_rate=16000)
    return settings


def usual_rate(corpus: Corpus) -> int:
    """That of most of the audio, up to 16 kHz."""
    shards = corpus.shards[:: len(corpus.shards) // _SAMPLED_SHARDS + 1]
    rates = Counter(rate for shard in shards for rate in corpus.index(shard, "sample_rate")["sample_rate"].to_pylist())
    return min(rates.most_common(1)[0][0] or 16000, 16000)
