"""A layer's words in the formats of other tools."""

from __future__ import annotations

from collections.abc import Iterator

from shard_tools.layer import Layer
from shard_tools.sources.records import plain_name
from sstream.models.layer_info import WordsInfo


def text_lines(layer: Layer) -> Iterator[str]:
    """Yield the lines of Kaldi's `text`. An utterance without words gets a line, so that scorers count deletions."""
    for row in layer.rows("id", "words"):
        yield " ".join([plain_name(row["id"]), *(row["words"] or ())]) + "\n"


def ctm_lines(layer: Layer) -> Iterator[str]:
    """Yield a layer's words as CTM lines. Times come from the best path, and count from the start of the recording."""
    info = WordsInfo.of(layer)
    columns = ["words", "word_starts", "word_ends", *(["word_confidences"] if "word" in info.confidences else [])]
    for utterance, row in zip(layer.corpus, layer.rows(*columns), strict=True):
        for word, start, end, *confidence in zip(*(row[column] or () for column in columns), strict=True):
            times = utterance.start + start * info.frame_seconds, (end - start) * info.frame_seconds
            score = confidence[0] if confidence else None
            yield ctm_line(plain_name(utterance.recording), *times, word, score, utterance.channel)


def ctm_line(
    recording: str, start: float, seconds: float, word: str, confidence: float | None = None, channel: int | None = None
) -> str:
    """Return one line of a CTM, in which channels count from 1. `channel` counts from 0, as in a corpus."""
    line = f"{recording} {(channel or 0) + 1} {start:.3f} {seconds:.3f} {word}"
    return line + ("\n" if confidence is None else f" {confidence:.4f}\n")
