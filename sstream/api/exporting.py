"""Write a corpus or a layer in the formats of other tools."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.open import open_corpus
from shard_tools.outputs import STANDARD_OUTPUT, Outputs
from shard_tools.storage import Place, locate
from sstream.api.arguments import File
from sstream.exports import kaldi_directory as unpack
from sstream.exports import manifests, to_transcribe
from sstream.exports import timed as export_timed
from sstream.exports.lines import ctm_lines, sort_ctm, text_lines
from sstream.exports.names import PlainNames
from sstream.exports.selected_speech import SelectedSpeech
from sstream.progress import note
from sstream.status import Status, count_statuses
from sstream.stream.weighting import Weighting

_LINE_FORMATS = "text", "ctm"
_TIMED_FORMATS = "srt", "vtt", "webvtt", "textgrid", "json"
_MANIFEST_FORMATS = "lhotse", "nemo", "audiofolder", "hf"
_FOLDER_FORMATS = "kaldi", "to-transcribe", *_MANIFEST_FORMATS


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
    `lhotse` without a selection.

    `to-transcribe` writes a folder with the `count` utterances, by default 100, whose transcripts would help most.

    A file that exists with other content is replaced only with `overwrite`.
    """
    format = format.lower()
    if format not in (*_LINE_FORMATS, *_TIMED_FORMATS, *_FOLDER_FORMATS):
        choices = "text, ctm, srt, vtt, textgrid, json, kaldi, lhotse, nemo, audiofolder or to-transcribe"
        raise InputError(f"there is no format {format!r}: choose {choices}")
    if count is not None and (format != "to-transcribe" or count < 1):
        raise InputError("--count is for the format to-transcribe, and is at least 1")
    selection = {"top_percent": top_percent, "threshold": threshold, "confidence": confidence, "unit": unit}
    selection = {name: value for name, value in selection.items() if value is not None}
    _check_selection(selection, format, layer is not None)
    export_timed.check_cue_options(format, line_width, cue_seconds)
    if layer is None and format in ("ctm", "to-transcribe"):
        raise InputError(f"the {format} format needs a decoded --layer")
    if format in _FOLDER_FORMATS and str(out) == STANDARD_OUTPUT:
        raise InputError(f"the {format} format is a folder, and cannot go to standard output: name a folder")
    if "://" in str(out):
        raise InputError(f"an export is written to a disk, not to {locate(out)}")
    speech = open_corpus(corpus)
    opened = None if layer is None else Layer.open(speech, layer)
    if opened is None and format not in _FOLDER_FORMATS and not any(shard.transcribed for shard in speech.shards):
        raise InputError(f"{speech.location} has no transcripts, so name a --layer that has words")
    with Outputs(overwrite=overwrite) as outputs:
        path = Path(out).expanduser()
        if format == "text":
            plain = PlainNames.of_speech(speech)
            outputs.write_text(out, text_lines(speech, opened, lambda utterance: plain(utterance.id)))
        elif format == "ctm" and opened:
            outputs.write_text(out, sort_ctm(ctm_lines(opened)))
        elif format in _TIMED_FORMATS:
            timed = export_timed.choose_format(format, line_width, cue_seconds)
            export_timed.export_timed(speech, opened, path, timed, outputs)
        elif format == "to-transcribe" and opened:
            to_transcribe.export_to_transcribe(opened, path, count or 100, outputs)
        elif format in _MANIFEST_FORMATS:
            weighting = Weighting(**{"unit": "sentence", **selection}) if selection else None
            selected = SelectedSpeech(speech, opened, weighting, keep_unusable=format == "lhotse" and not selection)
            manifests.WRITERS[format](selected, path.resolve(), outputs)
        elif opened:
            from sstream.exports.kaldi_archives import export_kaldi  # It needs torch, which is slow to import.

            export_kaldi(opened, path, top_percent, outputs)
        else:
            unpack.write_kaldi_directory(speech, path.resolve(), outputs)
    if opened and format not in _FOLDER_FORMATS:
        _note_statuses(opened)


def _note_statuses(layer: Layer) -> None:
    """Say how many utterances cannot be trusted, for the formats that keep them all."""
    statuses = count_statuses([layer.totals()])
    del statuses[Status.OK]
    if statuses:
        counts = ", ".join(f"{count} {status}" for status, count in statuses.most_common())
        note(f"Words may be wrong or missing in {statuses.total()} utterances whose status is not ok: {counts}")


def _check_selection(selection: Mapping[str, Any], format: str, has_layer: bool) -> None:
    """Refuse the options of a selection that an export cannot follow. `Weighting` checks the ranges of the rest."""
    for name in selection:
        flag, is_for_kaldi = f"--{name.replace('_', '-')}", name == "top_percent"
        if format not in _MANIFEST_FORMATS and not (format == "kaldi" and is_for_kaldi):
            formats = f"{'kaldi, ' if is_for_kaldi else ''}lhotse, nemo and audiofolder"
            raise InputError(f"{flag} is for a layer in the formats {formats}, not {format}")
        if not has_layer:
            raise InputError(f"{flag} is for a layer, as it selects by confidence: name one with --layer")
    if format == "kaldi" and selection and not 0 < selection["top_percent"] <= 100:
        raise InputError("--top-percent is for a layer in the kaldi format, and lies above 0 and up to 100")
    if selection.get("unit", "sentence") not in ("sentence", "word"):
        raise InputError(f"the --unit of an export is sentence or word, not {selection['unit']!r}")
