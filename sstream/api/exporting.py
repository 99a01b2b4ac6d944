"""Write a corpus or a layer in the formats of other tools."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.open import open_corpus
from shard_tools.storage import Place, locate, open_output
from sstream.api.arguments import File
from sstream.steps.export import ctm_lines, text_lines

_LINE_FORMATS = {"text": text_lines, "ctm": ctm_lines}
_TIMED_FORMATS = "srt", "vtt", "webvtt", "textgrid", "json"
_MANIFEST_FORMATS = "lhotse", "nemo", "audiofolder", "hf"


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
) -> None:
    """Write a layer's words as `text` or `ctm`, the whole layer as `kaldi` archives, or speech for another trainer.

    The frame weights in the Kaldi archives select the `top_percent` of words, or else are the words' confidences.
    Without a layer, `kaldi` writes the corpus as a data directory.

    `srt`, `vtt`, `textgrid` and `json` write a file for each recording into the folder `out`, with the words of `layer`
    or else the corpus's transcripts. If `out` has the format's extension, it is the one file to write.

    `lhotse`, `nemo` and `audiofolder` (also spelled `hf`) write a folder of audio and manifests, with the words of
    `layer` or else the corpus's transcripts. `top_percent`, `threshold`, `confidence` and `unit` select from the layer
    as in `Weighting`. The unit `sentence`, which is the default, keeps or drops whole utterances. The unit `word` cuts
    out each run of selected words as an entry of its own. Utterances whose status is not `ok` are left out, except by
    `lhotse` without a selection.

    `to-transcribe` writes a folder with the `count` utterances, by default 100, whose transcripts would help most.
    """
    format = format.lower()
    if format not in (*_LINE_FORMATS, *_TIMED_FORMATS, "kaldi", "to-transcribe", *_MANIFEST_FORMATS):
        choices = "text, ctm, srt, vtt, textgrid, json, kaldi, lhotse, nemo, audiofolder or to-transcribe"
        raise InputError(f"there is no format {format!r}: choose {choices}")
    if count is not None and (format != "to-transcribe" or count < 1):
        raise InputError("--count is for the format to-transcribe, and is at least 1")
    selection = {"top_percent": top_percent, "threshold": threshold, "confidence": confidence, "unit": unit}
    selection = {name: value for name, value in selection.items() if value is not None}
    _check_selection(selection, format, layer is not None)
    if format in _MANIFEST_FORMATS and format != "lhotse" and str(out) == "-":
        raise InputError(f"the {format} format is a folder, and cannot go to standard output: name a folder")
    if "://" in str(out):
        raise InputError(f"an export is written to a disk, not to {locate(out)}")
    speech = open_corpus(corpus)
    opened = None if layer is None else Layer.open(speech, layer)
    if format in _LINE_FORMATS:
        if opened is None:
            folders = "kaldi, lhotse, nemo or audiofolder"
            raise InputError(f"the {format} format needs a --layer. The corpus itself exports as {folders}")
        with open_output(out) as file:
            file.writelines(line.encode() for line in _LINE_FORMATS[format](opened))
        return
    if format == "to-transcribe":
        from sstream.steps.to_transcribe import export_to_transcribe

        if opened is None or str(out) == "-":
            raise InputError("the to-transcribe format needs a decoded --layer, and a folder to write")
        export_to_transcribe(opened, Path(out), count or 100)
        return
    if format in _TIMED_FORMATS:
        from sstream.steps import export_timed

        export_timed.export_timed(speech, opened, Path(out), export_timed.FORMATS[format])
        return
    if format in _MANIFEST_FORMATS:
        _export_manifests(speech, Path(out), opened, format, selection)
        return
    from sstream.steps import kaldi_export, unpack

    if opened is None:
        unpack.write_kaldi_directory(speech, Path(out))
    else:
        kaldi_export.export_kaldi(opened, Path(out), top_percent)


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


def _export_manifests(corpus: Corpus, out: Path, layer: Layer | None, format: str, selection: dict[str, Any]) -> None:
    from sstream.steps import manifests
    from sstream.steps.selected_speech import SelectedSpeech
    from sstream.stream.weighting import Weighting

    weighting = Weighting(**{"unit": "sentence", **selection}) if selection else None
    speech = SelectedSpeech(corpus, layer, weighting, keep_unusable=format == "lhotse" and not selection)
    manifests.WRITERS[format](speech, out)
