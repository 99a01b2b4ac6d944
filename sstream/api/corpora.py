"""Audio into a corpus, and results out of its layers."""

from __future__ import annotations

from pathlib import Path

from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.pack import PackSettings
from shard_tools.sources import read_source
from shard_tools.storage import Place, locate, open_output
from sstream.api.arguments import File, open_corpus
from sstream.recipe.export import ctm_lines, text_lines
from sstream.recipe.pack import pack_with_progress
from sstream.recipe.score import Score, score_layer

_LINE_FORMATS = {"text": text_lines, "ctm": ctm_lines}


def pack(
    source: File,
    corpus: Place,
    *,
    encoding: str | None = None,
    shard_size: int | None = None,
    channel: int | None = None,
    allow_pipes: bool = False,
    strict: bool = False,
) -> Corpus:
    """Pack a Kaldi data directory. Unusable utterances are listed and skipped, or with `strict` refused."""
    if (shard_size is not None and shard_size < 1) or (channel or 0) < 0:
        raise InputError("a shard holds at least 1 utterance, and channels count from 0")
    settings = PackSettings(shard_size, channel, allow_pipes, strict)
    return pack_with_progress(read_source(source, encoding), locate(corpus), settings)


def score(corpus: Place | Corpus, *, layer: Place) -> Score:
    """The word error rate of a layer against the corpus's transcripts."""
    return score_layer(Layer.open(open_corpus(corpus), layer))


def export(
    corpus: Place | Corpus, out: File, *, layer: Place, format: str = "text", top_percent: float | None = None
) -> None:
    """Write a layer's words as `text` or `ctm`, or all of it as a folder of `kaldi` archives.

    The frame weights among those select the `top_percent` of words, or else are the words' confidences.
    """
    if format not in (*_LINE_FORMATS, "kaldi"):
        raise InputError(f"there is no format {format!r}: choose text, ctm or kaldi")
    if top_percent is not None and (format != "kaldi" or not 0 < top_percent <= 100):
        raise InputError("--top-percent is for the kaldi format, and lies above 0 and up to 100")
    opened = Layer.open(open_corpus(corpus), layer)
    if format == "kaldi":
        from sstream.recipe.kaldi_export import export_kaldi

        export_kaldi(opened, Path(out), top_percent)
        return
    with open_output(out) as file:
        file.writelines(line.encode() for line in _LINE_FORMATS[format](opened))
