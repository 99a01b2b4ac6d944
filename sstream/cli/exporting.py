"""The command that writes a corpus or a layer in another tool's format."""

from typing import Annotated

import typer

import sstream
from sstream.cli import options
from sstream.cli.options import argument, option

_FORMAT_HELP = (
    "text and ctm write a file. srt, vtt, textgrid, json and rttm write a file for each recording. "
    "kaldi, lhotse, nemo and audiofolder (or hf) write a folder. "
    "to-transcribe writes the audio whose transcripts would help most."
)
_TOP_PERCENT_HELP = "Keep this percent of the utterances or words, the most confident. Kaldi weights keep words."
_KEEP_ALL_HELP = "Also give another trainer the rejected, duplicate, leaked and overlapped speech."
_UNIT_HELP = "Keep whole utterances, which is the default, or cut out each run of selected words."


def export(
    corpus: options.Corpus,
    out: Annotated[str, argument("OUT", "The file or folder to write, or - for standard output.")],
    layer: Annotated[str | None, option("NAME", "The layer to export; by default the corpus itself.")] = None,
    format: Annotated[str, option("NAME", _FORMAT_HELP)] = "text",
    top_percent: Annotated[float | None, option("P", _TOP_PERCENT_HELP)] = None,
    threshold: Annotated[float | None, option("C", "Keep what has at least this confidence, from 0 to 1.")] = None,
    confidence: Annotated[str | None, option("NAME", "The confidence to select by; by default the first.")] = None,
    unit: Annotated[str | None, option("sentence|word", _UNIT_HELP)] = None,
    count: Annotated[int | None, option("N", "How many utterances to-transcribe chooses; by default 100.")] = None,
    line_width: options.LineWidth = None,
    cue_seconds: options.CueSeconds = None,
    keep_all: Annotated[bool, typer.Option("--keep-all", help=_KEEP_ALL_HELP)] = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a layer or a corpus in another tool's format.

    The lhotse, nemo and audiofolder formats can keep only a layer's confident utterances or words, to train elsewhere.

    Example: sstream export corpora/test --layer decoded --format ctm test.ctm
    """
    sstream.export(
        corpus,
        out,
        layer=layer,
        format=format,
        top_percent=top_percent,
        threshold=threshold,
        confidence=confidence,
        unit=unit,
        count=count,
        line_width=line_width,
        cue_seconds=cue_seconds,
        keep_all=keep_all,
        overwrite=overwrite,
    )
