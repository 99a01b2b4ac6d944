"""The words of a whole recording, with times that count from its start."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import groupby, pairwise
from typing import Any, NamedTuple

from shard_tools.corpus import Corpus
from shard_tools.disk_table import DiskTable
from shard_tools.layer import Layer
from sstream.exports.selected_speech import SelectedSpeech, TimedWord
from sstream.lang.scripts import join_words
from sstream.lang.sentence_ends import ends_sentence, leads_into

_PHRASE_PAUSE_SECONDS = 0.2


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
    language: str | None = None

    def with_words(self, words: list[TimedWord]) -> Segment:
        """Return the same speaker's speech that consists of `words`."""
        text = join_words(word.word for word in words)
        return self._replace(start=words[0].start, end=words[-1].end, text=text, words=words)

    def phrases(self) -> list[Segment]:
        """Split the segment at each pause and each end of a sentence, which is where another speaker can cut in."""
        if not self.words:
            return [self] if self.text else []
        starts = [number for number, pair in enumerate(pairwise(self.words), 1) if _parts_phrases(*pair)]
        return [self.with_words(self.words[first:end]) for first, end in pairwise([0, *starts, len(self.words)])]


class TimedTranscript(NamedTuple):
    """A recording's segments, in the order in which they start. `seconds` is at least the end of the last."""

    recording: str
    seconds: float
    segments: list[Segment]

    @property
    def text(self) -> str:
        return join_words(turn.text for turn in self.turns())

    @property
    def words(self) -> list[TimedWord]:
        """The words in the order of `text`, each with its `word`, `start`, `end` and `confidence`."""
        return [word for turn in self.turns() for word in turn.words or ()]

    @property
    def speakers(self) -> list[str]:
        return sorted({segment.speaker for segment in self.segments})

    @property
    def names_speakers(self) -> bool:
        """Whether any speaker is known. The recording's name stands in for one that is not."""
        return any(segment.speaker != self.recording for segment in self.segments)

    def turns(self) -> list[Segment]:
        """Return the speech in the order in which it was said. A segment is split where another starts inside it."""
        phrases = sorted((phrase for each in self.segments for phrase in each.phrases()), key=lambda each: each.start)
        turns: list[list[Segment]] = []
        for phrase in phrases:
            if not turns or not _continues(turns[-1][-1], phrase):
                turns.append([])
            turns[-1].append(phrase)
        return [
            own[0].with_words([word for phrase in own for word in phrase.words or ()]) if own[1:] else own[0]
            for own in turns
        ]

    def to_json(self) -> dict[str, Any]:
        segments = [
            segment._asdict() | {"words": [word._asdict() for word in segment.words or ()]} for segment in self.segments
        ]
        return {"recording": self.recording, "text": self.text, "segments": segments}


def _parts_phrases(last: TimedWord, word: TimedWord) -> bool:
    has_pause = round(word.start - last.end, 3) >= _PHRASE_PAUSE_SECONDS
    return ends_sentence(last.word, word.word) or (has_pause and not leads_into(last.word, word.word))


def _continues(last: Segment, phrase: Segment) -> bool:
    """Return whether two phrases are of one utterance, or of two that were cut apart between a title and its name."""
    if not last.words or not phrase.words or (last.speaker, last.channel) != (phrase.speaker, phrase.channel):
        return False
    return last.id == phrase.id or (phrase.start >= last.end and leads_into(last.words[-1].word, phrase.words[0].word))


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
        table.add(excerpt.name, [utterance.recording, Segment(utterance.id, *fields, excerpt.language)], rank)
    for recording, rows in groupby((row for _, row in table.items()), lambda row: row[0]):
        stored = [Segment(*fields) for _, fields in rows]
        segments = [each._replace(words=each.words and [TimedWord(*word) for word in each.words]) for each in stored]
        yield TimedTranscript(recording, max(segment.end for segment in segments), segments)
