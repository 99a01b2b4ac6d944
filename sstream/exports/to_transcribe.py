"""Choose the utterances whose transcripts would help most, and write them out for a person to transcribe."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Sequence
from functools import cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from shard_tools.audio.waveform import encode_audio, read_waveform
from shard_tools.corpus import Shard, Utterance
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.outputs import Outputs
from shard_tools.sources.correction_table import exported_file
from shard_tools.sources.tables.cells import is_missing
from sstream.exports.folder import SPEECH_LISTS, check_export_folder
from sstream.exports.usefulness import doubts, most_useful_first
from sstream.lang.scripts import join_words
from sstream.layers.survey import not_worth_transcribing
from sstream.progress import note

LIST_FILE = "transcripts.csv"
_SHARDS_AT_ONCE = 256
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


class Doubtful(NamedTuple):
    """An utterance with the words that were decoded, and the share of them that is expected to be wrong."""

    doubt: float
    shard: Shard
    utterance: Utterance
    draft: str


def most_useful(layer: Layer, count: int, shards: Sequence[Shard] | None = None) -> list[Doubtful]:
    """Return the untranscribed utterances that the recogniser doubts most, spread over the speakers.

    Those that a survey shows to be duplicates, leaks, noise or another language are passed over.
    """
    corpus, best = layer.corpus, None
    passed_over, remaining = not_worth_transcribing(corpus), iter(shards or corpus.shards)
    while group := list(islice(remaining, _SHARDS_AT_ONCE)):
        tables = [doubts(layer, shard, corpus.position(shard)) for shard in group]
        best = most_useful_first(pa.concat_tables(tables if best is None else [best, *tables]), passed_over)[:count]
    rows = [row for row in best.to_pylist() if row["doubt"] >= 0] if best else []
    utterances = cache(lambda position: corpus.utterances(corpus.shards[position]))
    return [
        Doubtful(
            row["doubt"],
            corpus.shards[row["shard"]],
            utterances(row["shard"])[row["row"]],
            join_words(row["draft"].split()),
        )
        for row in rows
    ]


def export_to_transcribe(layer: Layer, folder: Path, count: int, outputs: Outputs) -> None:
    """Write audio files, and a table with an empty column `text`. Filled in, it is for `import corrections`."""
    if not (chosen := most_useful(layer, count)):
        raise InputError(f"{layer.location} has words for no untranscribed utterance, so there is nothing to choose")
    files = {exported_file(rank, each.utterance.id): each for rank, each in enumerate(chosen, 1)}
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
    minutes = sum(each.utterance.seconds for each in chosen) / 60
    others = (
        ""
        if len(chosen) == count
        else ". The others have text, have no decoded words, or are passed over by the survey"
    )
    note(f"Chose {len(chosen):,} utterances, which last {minutes:,.1f} minutes{others}")


def _as_text(cell: str) -> str:
    """Keep a cell from being taken for a formula or a missing value, with an apostrophe that `pack` takes off."""
    return f"'{cell}" if _FORMULA.match(cell) or is_missing(cell.lstrip("'")) else cell
