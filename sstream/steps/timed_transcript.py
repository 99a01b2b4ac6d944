"""The words of a whole recording, with times that count from its start."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any, NamedTuple

from shard_tools.corpus import Corpus
from shard_tools.disk_table import DiskTable
from shard_tools.layer import Layer
from sstream.lang.scripts import join_words
from sstream.steps.selected_speech import SelectedSpeech, TimedWord


class Segment(NamedTuple):
    """One utterance of a recording. `words` is None if its text has no word times."""

    id: str
    speaker: str
    channel: int | None
    start: float
    end: float
    status: str
    text: str
    words: list[TimedWord] | None


class TimedTranscript(NamedTuple):
    """A recording's segments, in the order in which they start. `seconds` is at least the end of the last."""

    recording: str
    seconds: float
    segments: list[Segment]

    @property
    def text(self) -> str:
        return join_words(segment.text for segment in self.segments if segment.text)

    @property
    def speakers(self) -> list[str]:
        return sorted({segment.speaker for segment in self.segments})

    def to_json(self) -> dict[str, Any]:
        segments = [
            segment._asdict() | {"words": [word._asdict() for word in segment.words or ()]} for segment in self.segments
        ]
        return {"recording": self.recording, "text": self.text, "segments": segments}


def in_recording(words: Iterable[TimedWord], start: float, end: float) -> list[TimedWord]:
    """Move the words of the utterance that runs from `start` to `end` to the recording's time, in milliseconds."""

    def moved(time: float) -> float:
        return round(min(start + time, end), 3)

    return [
        TimedWord(word, moved(first), moved(last), None if confidence is None else round(confidence, 4))
        for word, first, last, confidence in words
    ]


def corpus_transcripts(corpus: Corpus, layer: Layer | None) -> Iterator[TimedTranscript]:
    """Yield a transcript for each recording of a corpus, with the words of `layer` or else the corpus's own text.

    A corpus is sorted by speaker, so the segments are first gathered on disk.
    """
    table = DiskTable()
    for excerpt in SelectedSpeech(corpus, layer, None, keep_unusable=True):
        utterance = excerpt.utterance
        start, end = round(utterance.start, 3), round(utterance.start + utterance.seconds, 3)
        words = excerpt.words and in_recording(excerpt.words, utterance.start, end)
        fields = utterance.speaker, utterance.channel, start, end, excerpt.status, excerpt.text or "", words
        rank = f"{utterance.recording}\0{start:020.3f}{utterance.id}"
        table.add(excerpt.name, [utterance.recording, Segment(utterance.id, *fields)], rank)
    for recording, rows in groupby((row for _, row in table.items()), lambda row: row[0]):
        stored = [Segment(*fields) for _, fields in rows]
        segments = [each._replace(words=each.words and [TimedWord(*word) for word in each.words]) for each in stored]
        yield TimedTranscript(recording, max(segment.end for segment in segments), segments)
