"""Choose the utterances, or the runs of words, that an export holds. The choice is the one that a stream makes."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from shard_tools.corpus import Corpus, Shard, Utterance
from shard_tools.errors import InputError
from shard_tools.layer import Layer, Row
from sstream.confidence.columns import column
from sstream.lang.scripts import join_words
from sstream.layers.info import LayerInfo, WordsInfo
from sstream.layers.left_out import describe_left_out, left_out
from sstream.layers.superseded import corrected_ids
from sstream.layers.transcripts import shard_transcripts
from sstream.progress import Progress, counted, note
from sstream.status import Status
from sstream.stream.weighting import LayerWeighting, Weighting

MIN_RUN_SECONDS = 0.3


class TimedWord(NamedTuple):
    """A word with its times in seconds. `confidence` is None if the layer has no word confidences."""

    word: str
    start: float
    end: float
    confidence: float | None


class Excerpt(NamedTuple):
    """A whole utterance, or one run of its words.

    `name` is made of numbers and is safe as a path, which an id may not be. `span` is the start and end in seconds from
    the start of the utterance, or None for the whole utterance. The times of `words` count from the same point.
    """

    name: str
    id: str
    shard: Shard
    utterance: Utterance
    text: str | None
    words: list[TimedWord] | None
    span: tuple[float, float] | None = None
    status: str = Status.OK
    language: str | None = None

    @property
    def seconds(self) -> float:
        return self.utterance.seconds if self.span is None else self.span[1] - self.span[0]


@dataclass
class _Counts:
    utterances: int = 0
    words: int = 0
    seconds: float = 0.0


class SelectedSpeech:
    """Yields the excerpts that `weighting` selects from `layer`, shard by shard, and then prints how much was kept.

    Without a layer, the text is the corpus's own. Utterances that have no text, or whose status is not `ok`, are left
    out unless `keep_unusable` is set. `for_training` also leaves out rejected, duplicate, leaked and overlapped speech.
    With `prefer_corrections`, a corrected utterance has its corrected text, no word times, and is always selected.
    """

    def __init__(
        self,
        corpus: Corpus,
        layer: Layer | None,
        weighting: Weighting | None,
        keep_unusable: bool = False,
        for_training: bool = False,
        prefer_corrections: bool = False,
    ) -> None:
        self._prefers_corrections = prefer_corrections and layer is not None
        self.corpus, self.layer, self._keep_unusable = corpus, layer, keep_unusable
        self._for_training, self._left_out = for_training, left_out(corpus) if for_training else {}
        self._weigher = LayerWeighting.of(weighting, layer) if weighting and layer else None
        self._cuts_runs = weighting is not None and weighting.unit == "word"
        levels = LayerInfo.of(layer).confidences if layer else {}
        self._language = LayerInfo.of(layer).language if layer else None
        default = next((name for name, level in levels.items() if level == "word"), None)
        self._confidence = self._weigher.confidence if self._weigher else default

    def __iter__(self) -> Iterator[Excerpt]:
        total, kept, statuses, runs, short_runs = _Counts(), _Counts(), Counter[str](), 0, 0
        overlapped = 0
        with Progress("Exporting", len(self.corpus.shards)) as progress:
            for position, shard in enumerate(self.corpus.shards):
                for whole, selected in self._read(position, shard):
                    _count(total, [whole])
                    if whole.id in self._left_out:
                        continue
                    if self._for_training and (spans := whole.utterance.overlapped):
                        overlapped += 1
                        words = whole.words if self._cuts_runs else None
                        is_alone = [all(each.end <= a or each.start >= b for a, b in spans) for each in words or ()]
                        selected = list(map(operator.and_, selected, is_alone)) or [False]
                    if whole.status != Status.OK and not self._keep_unusable:
                        statuses[whole.status] += 1
                        continue
                    if self._cuts_runs and (whole.words is not None or whole.status != Status.OK):
                        found = list(word_runs(whole, selected))
                        excerpts = [run for run in found if round(run.seconds, 6) >= MIN_RUN_SECONDS]
                        runs, short_runs = runs + len(excerpts), short_runs + len(found) - len(excerpts)
                    else:
                        excerpts = [whole] if all(selected) else []
                    _count(kept, excerpts)
                    yield from excerpts
                progress.advance(1)
        if self._left_out:
            note(f"Left out {describe_left_out(self._left_out.values())}")
        if overlapped:
            part = "the overlapped words of " if self._cuts_runs else ""
            note(f"Left out {part}{counted(overlapped, 'utterance')} in which two people speak at once")
        if statuses:
            counts = ", ".join(f"{count} {status}" for status, count in statuses.most_common())
            note(f"Left out {counted(statuses.total(), 'utterance')} whose status is not ok: {counts}")
        if short_runs:
            note(f"Left out {short_runs} runs of words that are shorter than {MIN_RUN_SECONDS} s")
        if not kept.utterances and not self._keep_unusable:
            raise InputError(f"there is nothing to export from {self.corpus.location}: {self._advice(statuses)}")
        note(
            f"Kept {kept.utterances} of {total.utterances} utterances, {kept.words} of {total.words} words and "
            f"{kept.seconds / 3600:.3f} of {total.seconds / 3600:.3f} hours"
            + (f", as {runs} runs of words" if self._cuts_runs else "")
        )

    def _advice(self, statuses: Counter[str]) -> str:
        if self.layer is None:
            return "it has no transcripts, so name a --layer that has words"
        if statuses.total() == len(self.corpus):
            return f"no utterance of {self.layer.location} has the status ok"
        return "the selection keeps nothing, so lower --threshold or raise --top-percent"

    def _read(self, position: int, shard: Shard) -> Iterator[tuple[Excerpt, list[bool]]]:
        """Yield each whole utterance of a shard, and whether each of its units is selected."""
        utterances, weights, frame_seconds = self.corpus.utterances(shard), None, 0.0
        if self.layer is None:
            rows: list[Row] = [{"words": words} for words in shard_transcripts(self.corpus, shard)]
        else:
            table = self.layer.read(shard).table
            if "words" not in table.column_names:
                raise InputError(f"{self.layer.location} is a layer of kind {self.layer.kind!r}, which has no words")
            wanted = ["status", "language", "words", "word_starts", "word_ends"]
            wanted += [column(self._confidence)] if self._confidence else []
            rows = table.select([name for name in wanted if name in table.column_names]).to_pylist()
            if "word_starts" in table.column_names:
                frame_seconds = WordsInfo.of(self.layer).frame_seconds
            if self._weigher:
                weights = self._weigher.weigh(table, [utterance.id for utterance in utterances]).weights
        corrected = corrected_ids(self.corpus, shard) if self._prefers_corrections else ()
        for number, (utterance, row) in enumerate(zip(utterances, rows, strict=True)):
            text = None if row["words"] is None else join_words(row["words"])
            status = row.get("status", Status.OK)
            words = self._timed_words(row, frame_seconds)
            status = Status.NO_TEXT if text is None and status == Status.OK else status
            name, language = f"{position:06d}/{number:06d}", row.get("language") or self._language
            whole = Excerpt(name, utterance.id, shard, utterance, text, words, status=status, language=language)
            if utterance.id in corrected:
                yield whole._replace(text=utterance.text, words=None, status=Status.OK), [True]
            else:
                yield whole, [True] if weights is None else (weights[number] > 0).tolist()

    def _timed_words(self, row: Row, frame_seconds: float) -> list[TimedWord] | None:
        if row.get("word_starts") is None:
            return None
        confidences = (self._confidence and row[column(self._confidence)]) or [None] * len(row["words"])
        columns = zip(row["words"], row["word_starts"], row["word_ends"], confidences, strict=True)
        return [TimedWord(word, start * frame_seconds, end * frame_seconds, c) for word, start, end, c in columns]


def word_runs(whole: Excerpt, selected: list[bool]) -> Iterator[Excerpt]:
    """Yield each run of consecutive selected words.

    A run reaches to the middle of the pause between it and a dropped word, or else to the end of the utterance. Its id
    is the utterance's, followed by the position of its first word.
    """
    words, seconds = whole.words or [], whole.utterance.seconds
    for is_selected, group in groupby(range(len(words)), selected.__getitem__):
        if not is_selected:
            continue
        numbers = list(group)
        first, last = numbers[0], numbers[-1]
        start = (words[first - 1].end + words[first].start) / 2 if first else 0.0
        end = (words[last].end + words[last + 1].start) / 2 if last + 1 < len(words) else seconds
        run = words[first : last + 1]
        yield whole._replace(
            name=f"{whole.name}-{first:04d}",
            id=f"{whole.id}-{first:04d}",
            text=join_words(word.word for word in run),
            words=run,
            span=None if len(run) == len(words) else (start, min(end, seconds)),
        )


def _count(counts: _Counts, excerpts: list[Excerpt]) -> None:
    """Add the excerpts of one utterance to `counts`."""
    counts.utterances += bool(excerpts)
    counts.words += sum(len(excerpt.words or (excerpt.text or "").split()) for excerpt in excerpts)
    counts.seconds += sum(excerpt.seconds for excerpt in excerpts)
