"""Words as lines of Kaldi's `text` or of a CTM."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby

from shard_tools.corpus import Corpus, Utterance
from shard_tools.disk_table import DiskTable
from shard_tools.layer import Layer
from sstream.exports.names import PlainNames
from sstream.layers.info import WordsInfo
from sstream.layers.transcripts import shard_transcripts


def text_lines(corpus: Corpus, layer: Layer | None, key: Callable[[Utterance], str]) -> Iterator[str]:
    """Yield the lines of Kaldi's `text`, with the words of `layer` or else the corpus's transcripts.

    An utterance for which the layer has no words gets a line too, so that scorers count deletions.
    """
    for shard in corpus.shards:
        for utterance, words in zip(corpus.utterances(shard), shard_transcripts(corpus, shard, layer), strict=True):
            if words is not None or layer is not None:
                yield " ".join([key(utterance), *(words or ())]) + "\n"


def ctm_lines(layer: Layer) -> Iterator[str]:
    """Yield a layer's words as CTM lines. Times come from the best path, and count from the start of the recording."""
    info, plain = WordsInfo.of(layer), PlainNames.of_speech(layer.corpus)
    columns = ["words", "word_starts", "word_ends", *(["word_confidences"] if "word" in info.confidences else [])]
    for utterance, row in zip(layer.corpus, layer.rows(*columns), strict=True):
        recording = plain(utterance.recording)
        for word, start, end, *confidence in zip(*(row[column] or () for column in columns), strict=True):
            times = utterance.start + start * info.frame_seconds, (end - start) * info.frame_seconds
            yield ctm_line(recording, *times, word, confidence[0] if confidence else None, utterance.channel)


def ctm_line(
    recording: str, start: float, seconds: float, word: str, confidence: float | None = None, channel: int | None = None
) -> str:
    """Return one line of a CTM, in which channels count from 1. `channel` counts from 0, as in a corpus."""
    line = f"{recording} {(channel or 0) + 1} {start:.3f} {seconds:.3f} {word}"
    return line + ("\n" if confidence is None else f" {confidence:.4f}\n")


def sort_ctm(lines: Iterable[str]) -> Iterator[str]:
    """Yield CTM lines by recording, channel and time, as sclite needs them. Only one channel is in memory at a time."""
    runs = DiskTable()
    for side, run in groupby(lines, _side):
        runs.add(f"{side}\0{len(runs):012d}", list(run))
    for _, side_runs in groupby((run for _, run in runs.items()), lambda run: _side(run[0])):
        yield from sorted((line for run in side_runs for line in run), key=lambda line: float(line.split(" ")[2]))


def _side(line: str) -> str:
    return "\0".join(line.split(" ")[:2])
