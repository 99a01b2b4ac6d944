"""The table of the formats that `export` writes. A new format is a function that writes it, and a line in the table."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.outputs import Outputs
from shard_tools.subset import select
from sstream.exports.kaldi_directory import write_kaldi_directory
from sstream.exports.lines import ctm_lines, sort_ctm, text_lines
from sstream.exports.manifests import write_audiofolder, write_lhotse, write_nemo
from sstream.exports.names import PlainNames
from sstream.exports.selected_speech import SelectedSpeech
from sstream.exports.timed import choose_format, export_timed
from sstream.exports.to_transcribe import export_to_transcribe
from sstream.layers.left_out import describe_left_out, left_out
from sstream.progress import note
from sstream.stream.weighting import Weighting

_SELECTION = "top_percent", "threshold", "confidence", "unit"
_FOR_TRAINERS = *_SELECTION, "keep_all"
_CUES = "line_width", "cue_seconds"


@dataclass(frozen=True)
class ExportOptions:
    """The options that only some formats take. None stands for an option that was not given."""

    top_percent: float | None = None
    threshold: float | None = None
    confidence: str | None = None
    unit: str | None = None
    count: int | None = None
    line_width: int | None = None
    cue_seconds: float | None = None
    keep_all: bool | None = None

    @property
    def weighting(self) -> Weighting | None:
        """What selects the utterances or words to keep, if anything does."""
        given = {name: value for name, value in asdict(self).items() if name in _SELECTION and value is not None}
        return Weighting(**{"unit": "sentence", **given}) if given else None


class Export(NamedTuple):
    """What is to be written, and where. Without a layer, the words are the corpus's transcripts."""

    corpus: Corpus
    layer: Layer | None
    out: Path
    options: ExportOptions
    outputs: Outputs

    @property
    def decoded(self) -> Layer:
        """The layer, for a format that cannot do without one."""
        if self.layer is None:
            raise InputError("this format needs a decoded --layer")
        return self.layer


class ExportFormat(NamedTuple):
    """`options` names the fields of `ExportOptions` that the format takes."""

    write: Callable[[Export], None]
    options: tuple[str, ...] = ()
    is_folder: bool = False


def _write_text(export: Export) -> None:
    plain = PlainNames.of_speech(export.corpus)
    export.outputs.write_text(export.out, text_lines(export.corpus, export.layer, lambda each: plain(each.id)))


def _write_ctm(export: Export) -> None:
    export.outputs.write_text(export.out, sort_ctm(ctm_lines(export.decoded)))


def _write_timed(name: str, export: Export) -> None:
    format = choose_format(name, export.options.line_width, export.options.cue_seconds)
    export_timed(export.corpus, export.layer, export.out, format, export.outputs)


def _write_manifest(
    write: Callable[[SelectedSpeech, Path, Outputs], None], export: Export, keeps_unusable: bool = False
) -> None:
    weighting = export.options.weighting
    selected = SelectedSpeech(
        export.corpus,
        export.layer,
        weighting,
        keeps_unusable and not weighting,
        for_training=not export.options.keep_all,
        prefer_corrections=True,
    )
    write(selected, export.out.resolve(), export.outputs)


def _write_kaldi(export: Export) -> None:
    """A data directory has only what may be trained on. A layer's archives have all, with no weight on the rest."""
    dropped = {} if export.options.keep_all else left_out(export.corpus)
    if dropped:
        note(f"{'Left out' if export.layer is None else 'Gave no weight to'} {describe_left_out(dropped.values())}")
    if export.layer is None:
        kept = select(export.corpus, lambda each: each.id not in dropped) if dropped else export.corpus
        write_kaldi_directory(kept, export.out.resolve(), export.outputs)
    elif export.options.top_percent is not None and not 0 < export.options.top_percent <= 100:
        raise InputError("--top-percent lies above 0 and up to 100")
    else:
        from sstream.exports.kaldi_archives import export_kaldi  # It needs torch, which is slow to import.

        export_kaldi(export.layer, export.out, export.options.top_percent, export.outputs, dropped)


def _write_to_transcribe(export: Export) -> None:
    export_to_transcribe(export.decoded, export.out, export.options.count or 100, export.outputs)


EXPORT_FORMATS = {
    "text": ExportFormat(_write_text),
    "ctm": ExportFormat(_write_ctm),
    "srt": ExportFormat(partial(_write_timed, "srt"), _CUES),
    "vtt": ExportFormat(partial(_write_timed, "vtt"), _CUES),
    "textgrid": ExportFormat(partial(_write_timed, "textgrid")),
    "rttm": ExportFormat(partial(_write_timed, "rttm")),
    "json": ExportFormat(partial(_write_timed, "json")),
    "kaldi": ExportFormat(_write_kaldi, ("top_percent", "keep_all"), is_folder=True),
    "lhotse": ExportFormat(partial(_write_manifest, write_lhotse, keeps_unusable=True), _FOR_TRAINERS, is_folder=True),
    "nemo": ExportFormat(partial(_write_manifest, write_nemo), _FOR_TRAINERS, is_folder=True),
    "audiofolder": ExportFormat(partial(_write_manifest, write_audiofolder), _FOR_TRAINERS, is_folder=True),
    "to-transcribe": ExportFormat(_write_to_transcribe, ("count",), is_folder=True),
}
_OTHER_NAMES = {"webvtt": "vtt", "hf": "audiofolder"}


def export_format(name: str, options: ExportOptions, has_layer: bool) -> ExportFormat:
    """Return the format of this name, and refuse the options that it cannot follow."""
    if (format := EXPORT_FORMATS.get(_OTHER_NAMES.get(name, name))) is None:
        raise InputError(f"there is no format {name!r}: choose {', '.join(EXPORT_FORMATS)}")
    for option in (option for option, value in asdict(options).items() if value is not None):
        flag = f"--{option.replace('_', '-')}"
        if option not in format.options:
            takers = ", ".join(other for other, each in EXPORT_FORMATS.items() if option in each.options)
            raise InputError(f"{flag} is for {takers}, and not for the format {name}")
        if option in _SELECTION and not has_layer:
            raise InputError(f"{flag} is for a layer, as it selects by confidence: name one with --layer")
    if options.count is not None and options.count < 1:
        raise InputError("--count is at least 1")
    if options.unit not in (None, "sentence", "word"):
        raise InputError(f"the --unit of an export is sentence or word, not {options.unit!r}")
    return format
