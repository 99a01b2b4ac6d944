"""A teacher's surest utterances as a transcribed corpus, to start from when nothing else is transcribed."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from shard_tools.audio.waveform import Clip
from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.layer import Layer, Row
from shard_tools.packing.group import write_shard
from shard_tools.sources.listing import Entry, File
from shard_tools.storage import Location
from sstream.lang.text_settings import TextSettings
from sstream.layers.spoken_words import SpokenWords
from sstream.status import Status

_WANTED_SECONDS, _SURVEYED_HOURS = 3600, 10
_SHARD_UTTERANCES = 32
_EXTENSIONS = {b"fLaC": "flac", b"OggS": "ogg"}


def write_confident_corpus(folder: Location, words: Layer, vocabulary: Sequence[str], text: TextSettings) -> Corpus:
    """Take up to about an hour from the surer half of the speech, evenly over the shards, to have many speakers."""
    corpus, reader = words.corpus, SpokenWords(words, vocabulary, text)
    shards = corpus.shards[:: int(corpus.seconds / 3600 / _SURVEYED_HOURS) + 1]
    rows = {shard: reader.rows(shard) for shard in shards}
    means = {shard: np.array([_mean_confidence(row) for row in rows[shard]]) for shard in shards}
    everything = np.concatenate(list(means.values()))
    if not everything.any():
        raise InputError(f"the teacher recognised no word in {corpus.location}, so there is nothing to learn from")
    lowest, share = np.median(everything[everything > 0]), _WANTED_SECONDS / sum(shard.seconds for shard in shards)
    clips = []
    for shard in shards:
        utterances, surest = corpus.utterances(shard), np.argsort(-means[shard], kind="stable")
        for number in sorted(surest[: math.ceil(share * shard.utterances)]):
            if means[shard][number] >= lowest:
                each, data = utterances[number], corpus.audio(shard, utterances[number])
                span, said = (each.start, each.start + each.seconds), " ".join(rows[shard][number]["words"])
                clip = Clip(data, _EXTENSIONS.get(data[:4], "mp3"), each.seconds, each.sample_rate)
                clips.append((Entry(each.id, each.speaker, said, each.recording, File(""), span, each.channel), clip))
    starts = range(0, len(clips), _SHARD_UTTERANCES)
    confident = Corpus(
        folder,
        tuple(write_shard(folder, f"{n:06d}", clips[at : at + _SHARD_UTTERANCES]) for n, at in enumerate(starts)),
    )
    confident.commit()
    return confident


def _mean_confidence(row: Row) -> float:
    return float(row["word_confidences"].mean()) if row["status"] == Status.OK and row["words"] else 0.0
