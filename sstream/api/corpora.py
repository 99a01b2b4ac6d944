"""Pack audio into a corpus, and score or export its layers."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from shard_tools.audio_limits import MAX_UTTERANCE_SECONDS
from shard_tools.clips import Cutting
from shard_tools.corpus import Corpus, Utterance
from shard_tools.errors import InputError
from shard_tools.layer import Layer, locate_layer
from shard_tools.open import open_corpus
from shard_tools.pack import PackSettings
from shard_tools.sources import read_source
from shard_tools.sources.listing import Reading
from shard_tools.storage import Place, locate, open_output
from shard_tools.subset import write_subset
from sstream.api.arguments import File, borrow
from sstream.cluster.cluster import Cluster
from sstream.models.layer_info import LayerInfo
from sstream.progress import note, some
from sstream.steps.export import ctm_lines, text_lines
from sstream.steps.pack import pack_with_progress
from sstream.steps.score import Score, score_layer, words_with_digits

_LINE_FORMATS = {"text": text_lines, "ctm": ctm_lines}
_TIMED_FORMATS = "srt", "vtt", "webvtt", "textgrid", "json"
_MANIFEST_FORMATS = "lhotse", "nemo", "audiofolder", "hf"


def pack(
    source: File,
    corpus: Place,
    *,
    append: bool = False,
    encoding: str | None = None,
    strip_punctuation: bool = False,
    folder_speakers: bool = False,
    columns: Mapping[str, str] | None = None,
    shard_size: int | None = None,
    channel: int | None = None,
    split_channels: bool = False,
    max_seconds: float | None = None,
    padding: float = 0.3,
    allow_pipes: bool = False,
    strict: bool = False,
    cluster: Cluster | None = None,
) -> Corpus:
    """Pack a Kaldi data directory, a folder of audio, a CSV, TSV, JSONL or lhotse manifest, or WebDataset tars.

    Unusable utterances are listed and skipped; with `strict` they are an error. Untranscribed audio that is longer than
    `max_seconds` is cut at pauses, with `padding` seconds of pause kept on each side. By default, audio over 60 s is
    cut to at most 30 s.

    `columns` names the column of a table that holds a field, as in `{"text": "sentence"}`. Where the source names no
    channel, all channels are mixed, unless `channel` picks one or `split_channels` makes each its own speaker.
    """
    if (shard_size is not None and shard_size < 1) or (channel or 0) < 0:
        raise InputError("a shard holds at least 1 utterance, and channels count from 0")
    if not (0 <= padding <= 10 and (max_seconds is None or 1 <= max_seconds <= MAX_UTTERANCE_SECONDS)):
        raise InputError(f"--padding is from 0 to 10 seconds, and --max-seconds from 1 to {MAX_UTTERANCE_SECONDS}")
    if split_channels and channel is not None:
        raise InputError("--channel keeps one channel and --split-channels keeps each: give only one of them")
    cutting = Cutting(channel, max_seconds and float(max_seconds), float(padding))
    listing = read_source(source, Reading(encoding, strip_punctuation, folder_speakers, columns=dict(columns or {})))
    settings = PackSettings(shard_size, cutting, allow_pipes, strict, append, split_channels)
    return pack_with_progress(locate(corpus), listing, settings, cluster)


def subset(
    corpus: Place | Corpus,
    out: Place,
    *,
    ids: Collection[str] | None = None,
    speakers: Collection[str] | None = None,
    min_seconds: float = 0.0,
    max_seconds: float = math.inf,
) -> Corpus:
    """Write a corpus of the utterances that meet all conditions. It shares its parent's audio and layers."""
    lists = {"id": ids, "speaker": speakers}
    wanted = {key: {kept} if isinstance(kept, str) else set(kept) for key, kept in lists.items() if kept is not None}
    if "speaker" in wanted:
        wanted["speaker"] = {unicodedata.normalize("NFC", name) for name in wanted["speaker"]}
    unseen = {key: set(names) for key, names in wanted.items()}

    def is_wanted(utterance: Utterance) -> bool:
        for key, names in unseen.items():
            names.discard(getattr(utterance, key))
        is_named = all(getattr(utterance, key) in names for key, names in wanted.items())
        return is_named and min_seconds <= utterance.seconds <= max_seconds

    written = write_subset(open_corpus(corpus), locate(out), is_wanted)
    for key, names in unseen.items():
        if names:
            note(f"{len(names)} {key}s are not in the corpus: {some(sorted(names))}")
    return written


def extract_features(
    corpus: Place | Corpus,
    *,
    layer: Place,
    model: Place | None = None,
    settings: Mapping[str, Any] | None = None,
    cache: bool = True,
    cluster: Cluster | None = None,
) -> Layer:
    """Write a feature layer, using the feature settings of `model` or else `settings`.

    Streams normalise the features for each speaker. With `cache=False`, only the speakers' statistics are stored, and a
    stream computes the features on the fly.
    """
    from sstream.features.settings import FeatureSettings
    from sstream.features.stored import settings_for
    from sstream.models.model import Model
    from sstream.steps.adapt import model_features
    from sstream.stream.feature_layer import refuse_transform

    if model is not None and settings:
        raise InputError("the features are either those of a model, or set by hand")
    opened = open_corpus(corpus)
    if model is None:
        chosen = Model(settings_for(opened, FeatureSettings.checked(dict(settings or {}))))
        refuse_transform(chosen.features)
    else:
        chosen = Model.open(model)
    with borrow(cluster) as cluster:
        return model_features(locate_layer(opened, layer), chosen, opened, cluster, cache)


def import_ctm(corpus: Place | Corpus, ctm: File, *, layer: Place, encoding: str | None = None) -> Layer:
    """Write a layer of the words and confidences in any recogniser's CTM. `align` can then give them frame targets."""
    from sstream.steps import ctm_import

    return ctm_import.import_ctm(open_corpus(corpus), ctm, layer, encoding)


def score(corpus: Place | Corpus, *, layer: Place, language: str | None = None, normalize: bool | None = None) -> Score:
    """Return the word error rate and error counts of a layer, against the corpus's transcripts.

    Both sides are normalised as the layer's model normalises text. `language` and `normalize` overrule its settings.
    """
    opened = Layer.open(open_corpus(corpus), layer)
    text = LayerInfo.of(opened).text_settings.changed(language=language, normalize=normalize)
    if text.normalize and (count := words_with_digits(opened, text)):
        advice = f"There are no rules for the language {text.language}" if text.language else "--language spells them"
        note(f"{count:,} words have digits, which never match a number that is spelled out. {advice}")
    return score_layer(opened, text)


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
