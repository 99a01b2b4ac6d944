"""Choose the utterances whose transcripts would help most, and write them out for a person to transcribe."""

from __future__ import annotations

import csv
import heapq
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from shard_tools.audio.waveform import encode_audio, read_waveform
from shard_tools.corpus import Shard, Utterance
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.outputs import Outputs
from shard_tools.sources.tables.cells import is_missing
from sstream.confidence.columns import column
from sstream.exports.folder import SPEECH_LISTS, check_export_folder
from sstream.lang.scripts import join_words
from sstream.layers.info import LayerInfo
from sstream.status import Status

LIST_FILE = "transcripts.csv"
_CANDIDATES_FOR_EACH = 20
_PRIOR_WORDS = 3
_SAME_SPEAKER_FACTOR = 0.9
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


class Doubtful(NamedTuple):
    """An utterance with the words that were decoded, and the share of them that is expected to be wrong."""

    doubt: float
    shard: Shard
    utterance: Utterance
    draft: str


def most_useful(layer: Layer, count: int, shards: Sequence[Shard] | None = None) -> list[Doubtful]:
    """Return the untranscribed utterances that the recogniser doubts most, spread over the speakers.

    Each utterance that is taken makes its speaker's others count for a little less.
    """
    if LayerInfo.of(layer).confidences.get("word") != "word":
        raise InputError(f"{layer.location} has no word confidences, by which to choose: name a decoded --layer")
    candidates = _candidates(layer, shards or layer.corpus.shards)
    ranked, taken = [], Counter[str]()
    for each in heapq.nlargest(_CANDIDATES_FOR_EACH * count, candidates, key=lambda each: each.doubt):
        ranked.append((each.doubt * _SAME_SPEAKER_FACTOR ** taken[each.utterance.speaker], each))
        taken[each.utterance.speaker] += 1
    return [each for _, each in heapq.nlargest(count, ranked, key=lambda pair: pair[0])]


def _candidates(layer: Layer, shards: Sequence[Shard]) -> Iterator[Doubtful]:
    """A few sure words are added to each utterance's, so that a lone doubtful word, often a noise, does not lead."""
    for shard in shards:
        rows = layer.read(shard, "status", "words", column("word")).table.to_pylist()
        for utterance, row in zip(layer.corpus.utterances(shard), rows, strict=True):
            if row["status"] == Status.OK and row["words"] and not utterance.text:
                wrong = len(row["words"]) - sum(row[column("word")])
                yield Doubtful(wrong / (len(row["words"]) + _PRIOR_WORDS), shard, utterance, join_words(row["words"]))


def export_to_transcribe(layer: Layer, folder: Path, count: int, outputs: Outputs) -> None:
    """Write audio files, and a table with an empty column `text`. Once that is filled in, `pack` reads the folder."""
    if not (chosen := most_useful(layer, count)):
        raise InputError(f"{layer.location} has words for no untranscribed utterance, so there is nothing to choose")
    files = {f"audio/{rank:05d}.flac": each for rank, each in enumerate(chosen, 1)}
    writer = csv.writer(table := io.StringIO())
    writer.writerow(["file", "speaker", "text", "draft", "original"])
    for name, (_, _, utterance, draft) in files.items():
        writer.writerow([name, _as_text(utterance.speaker), "", _as_text(draft), _as_text(utterance.id)])
    content = table.getvalue().encode("utf-8-sig")
    check_export_folder(outputs, folder, {LIST_FILE: content}, SPEECH_LISTS)
    for name, (_, shard, utterance, _) in files.items():
        if not (rate := utterance.sample_rate):
            raise InputError(f"{layer.corpus.location} holds features from feats.scp, and no audio to listen to")
        outputs.write(folder / name, encode_audio(read_waveform(layer.corpus.audio(shard, utterance), rate), rate))
    outputs.write(folder / LIST_FILE, content)


def _as_text(cell: str) -> str:
    """Keep a cell from being taken for a formula or a missing value, with an apostrophe that `pack` takes off."""
    return f"'{cell}" if _FORMULA.match(cell) or is_missing(cell.lstrip("'")) else cell
