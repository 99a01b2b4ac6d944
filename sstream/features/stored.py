"""The frontend of a corpus that was packed from Kaldi's feats.scp, and the settings that follow from a corpus."""

from __future__ import annotations

from collections import Counter
from pathlib import Path

from shard_tools.audio.matrices import decode_matrix, is_matrix
from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from sstream.features.frontend import MIN_FRAMES, Frontend, RawFeatures
from sstream.features.settings import FeatureSettings
from sstream.status import Status

_SAMPLED_SHARDS = 16


class Stored(Frontend):
    def extract(self, audio: bytes | Path, speed: float = 1.0) -> RawFeatures:
        if not (isinstance(audio, bytes) and is_matrix(audio)):
            raise InputError("the model was trained on features from feats.scp, so it cannot take audio")
        if speed != 1:
            raise InputError("the corpus holds features from feats.scp and no audio, so its speed cannot be changed")
        if (matrix := decode_matrix(audio)).shape[1] != (bins := self.settings.bins):
            raise InputError(f"the corpus has features of dimension {matrix.shape[1]}, where {bins} are expected")
        return RawFeatures(matrix, Status.TOO_SHORT if len(matrix) < MIN_FRAMES else Status.OK)


def settings_for(corpus: Corpus, settings: FeatureSettings) -> FeatureSettings:
    """Adapt `settings` to a corpus. A corpus packed from feats.scp can give only its stored features."""
    [first, *_] = corpus.utterances(corpus.shards[0])
    if first.sample_rate == 0 and settings.kind in ("encoder", "waveform"):
        raise InputError(f"{corpus.location} holds features from feats.scp, and the kind `{settings.kind}` needs audio")
    if first.sample_rate == 0:
        bins = decode_matrix(corpus.audio(corpus.shards[0], first)).shape[1]
        return settings.changed(kind="stored", bins=bins, pitch=False, sample_rate=16000)
    return settings


def usual_rate(corpus: Corpus) -> int:
    """Return the commonest sample rate in a sample of the corpus's shards, capped at 16 kHz."""
    shards = corpus.shards[:: len(corpus.shards) // _SAMPLED_SHARDS + 1]
    rates = Counter(rate for shard in shards for rate in corpus.index(shard, "sample_rate")["sample_rate"].to_pylist())
    return min(rates.most_common(1)[0][0] or 16000, 16000)
