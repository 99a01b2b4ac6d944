"""Write a corpus or a layer in the formats of other tools."""

from __future__ import annotations

from pathlib import Path

from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.open import open_corpus
from shard_tools.outputs import STANDARD_OUTPUT, Outputs
from shard_tools.storage import Place, locate
from sstream.api.arguments import File
from sstream.exports.formats import Export, ExportOptions, export_format
from sstream.progress import counted, note
from sstream.status import Status, count_statuses


def export(
    corpus: Place | Corpus,
    out: File,
    *,
    layer: Place | None = None,
    format: str = "text",
    top_percent: float | None = None,
    threshold: float | None = None,
    confidence: str | None = None,
    unit: str | None = None,
    count: int | None = None,
    line_width: int | None = None,
    cue_seconds: float | None = None,
    keep_all: bool = False,
    overwrite: bool = False,
) -> None:
    """Write a layer's words as `text` or `ctm`, the whole layer as `kaldi` archives, or speech for another trainer.

    The frame weights in the Kaldi archives select the `top_percent` of words, or else are the words' confidences.
    Without a layer, `text` has the corpus's transcripts, and `kaldi` writes the corpus as a data directory.

    `srt`, `vtt`, `textgrid` and `json` write a file for each recording into the folder `out`, with the words of `layer`
    or else the corpus's transcripts. If `out` has the format's extension, it is the one file to write. A cue of
    subtitles has at most two lines of `line_width` characters (42), and lasts at most `cue_seconds` (7).

    `lhotse`, `nemo` and `audiofolder` (also spelled `hf`) write a folder of audio and manifests, with the words of
    `layer` or else the corpus's transcripts. `top_percent`, `threshold`, `confidence` and `unit` select from the layer
    as in `Weighting`. The unit `sentence`, which is the default, keeps or drops whole utterances. The unit `word` cuts
    out each run of selected words as an entry of its own. Utterances whose status is not `ok` are left out, except by
    `lhotse` without a selection. So are rejected utterances, overlapped speech, and the duplicates and leaks of a
    survey, unless `keep_all` is set. A corrected utterance is always kept, with its corrected text.

    `rttm` writes who speaks when.

    `to-transcribe` writes a folder with the `count` utterances, by default 100, whose transcripts would help most.

    A file that exists with other content is replaced only with `overwrite`.
    """
    options = ExportOptions(top_percent, threshold, confidence, unit, count, line_width, cue_seconds, keep_all or None)
    chosen = export_format(format.lower(), options, has_layer=layer is not None)
    if chosen.is_folder and str(out) == STANDARD_OUTPUT:
        raise InputError(f"the {format} format is a folder, and cannot go to standard output: name a folder")
    if "://" in str(out):
        raise InputError(f"an export is written to a disk, not to {locate(out)}")
    speech = open_corpus(corpus)
    opened = None if layer is None else Layer.open(speech, layer)
    if opened is None and not chosen.is_folder and format.lower() != "rttm" and not speech.transcribed:
        raise InputError(f"{speech.location} has no transcripts, so name a --layer that has words")
    with Outputs(overwrite=overwrite) as outputs:
        chosen.write(Export(speech, opened, Path(out).expanduser(), options, outputs))
    if opened and not chosen.is_folder:
        _note_statuses(opened)


def _note_statuses(layer: Layer) -> None:
    """Say how many utterances cannot be trusted, for the formats that keep them all."""
    statuses = count_statuses([layer.totals()])
    del statuses[Status.OK]
    if statuses:
        counts = ", ".join(f"{count} {status}" for status, count in statuses.most_common())
        flagged = counted(statuses.total(), "utterance")
        note(f"Words may be wrong or missing in {flagged} whose status is not ok: {counts}")
