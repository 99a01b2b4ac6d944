"""Run a model over speech."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from shard_tools.corpus import FORMAT as CORPUS_FORMAT
from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.layer import Layer, locate_layer
from shard_tools.open import open_corpus
from shard_tools.outputs import Outputs, check_layer
from shard_tools.packing.clips import Cutting
from shard_tools.packing.corpus_folder import check_corpus_folder
from shard_tools.packing.pack import PackSettings, check_listing
from shard_tools.sources import read_source
from shard_tools.sources.listing import Reading
from shard_tools.sources.sides import check_sound_choice
from shard_tools.storage import Location, Place, locate
from sstream.api.arguments import File, as_list, borrow, chosen_precision
from sstream.cluster.cluster import Cluster
from sstream.confidence.columns import warn_if_all_certain
from sstream.exports.timed import TranscriptOutput, choose_format, format_of_file
from sstream.models.folder import as_hybrid, in_precision, read_model, read_pretrained
from sstream.models.hybrid import HybridModel
from sstream.models.model import FORMAT, Model
from sstream.pretrained.files import is_pretrained, open_in_any_language, open_model, split_name
from sstream.pretrained.hub import PREFIX
from sstream.progress import note
from sstream.recognisers import recogniser_for
from sstream.recognisers.rescorer import check_vocabulary, read_rescoring_lms, with_rescoring_lms
from sstream.runner.phases import GpuUse
from sstream.runner.runtime import Runtime
from sstream.steps.align import align_corpus
from sstream.steps.decode import decode_corpus
from sstream.steps.pack import pack_with_progress
from sstream.steps.rescore import check_source, rescore_layer
from sstream.steps.transcribe import Transcriber, recording_names


def decode(
    model: Place,
    corpus: Place | Corpus,
    *,
    layer: Place,
    rescore_lm: File | Sequence[File] = (),
    beam: float | None = None,
    lattice_beam: float | None = None,
    max_active: int | None = None,
    determinize: str | None = None,
    language: str | None = None,
    device: str = "auto",
    precision: str | None = None,
    float32: bool = False,
    encoding: str | None = None,
    cluster: Cluster | None = None,
) -> Layer:
    """Write a layer of words, times and confidences, with lattices if the model has a graph.

    `model` is a model folder, `hf:NAME[@REVISION]` or a transformers folder. Search settings that are not given are the
    model's own. `language` is the one that a pretrained model should expect; without it, Whisper detects it.

    `device` is `cpu`, `cuda`, or `auto` for every GPU that there is. A pretrained model runs in `precision`: `float32`,
    `bfloat16`, `float16`, `int8`, or `auto` for the fastest that costs no accuracy. `float32=True` sets `float32`.
    """
    speech = open_corpus(corpus)
    location = check_layer(locate_layer(speech, layer))
    with borrow(cluster, device) as cluster:
        opened = _model_of_layer(model, location, language) or open_model(model, language)
        opened = in_precision(opened, chosen_precision(precision, float32))
        search = opened.search.changed(
            beam=beam, lattice_beam=lattice_beam, max_active=max_active, determinize=determinize
        )
        if search != opened.search:
            opened.require(Model.graph)
        opened = _with_lms(replace(opened, search=search), rescore_lm, encoding, location)
        if is_pretrained(model):  # The actors read it from the layer, as they may see neither the hub nor the folder.
            recogniser_for(opened).start_layer(speech, layer)
            folder = location / "model"
            opened = read_model(folder) if (folder / FORMAT.file).exists() else opened.save(folder)
        has_network = recogniser_for(opened).gpu_use != GpuUse.NONE
        note(f"Decoding on {cluster.describe_devices() if has_network else 'the CPU'}")
        written = decode_corpus(layer, opened, speech, cluster)
    warn_if_all_certain(written, "word", "word")
    return written


def rescore(
    model: Place,
    corpus: Place | Corpus,
    *,
    layer: Place,
    lm: File | Sequence[File],
    out_layer: Place,
    encoding: str | None = None,
    cluster: Cluster | None = None,
) -> Layer:
    """Rescore a decoded layer with an ARPA model, a neural one or both, and write the result as `out_layer`.

    The new layer has new words and confidences.
    """
    opened, source = open_model(model), Layer.open(open_corpus(corpus), layer)
    opened.require(Model.graph)
    check_source(opened, source)
    location = check_layer(locate_layer(source.corpus, out_layer), source.location)
    opened = _with_lms(opened, lm, encoding, location)
    with borrow(cluster) as cluster:
        return rescore_layer(out_layer, opened, source, cluster)


def align(
    model: Place, corpus: Place | Corpus, *, layer: Place, words: Place | None = None, cluster: Cluster | None = None
) -> Layer:
    """Write a layer of frame targets and word times, for the transcripts or for the words of the layer `words`.

    An LF-MMI model also stores the lattices of pronunciations that its training needs.
    """
    opened, speech = as_hybrid(open_model(model)), open_corpus(corpus)
    source = None if words is None else Layer.open(speech, words)
    check_layer(locate_layer(speech, layer), *([source.location] if source else []))
    if source is not None:
        source.read(speech.shards[0], "words")
    elif not speech.transcribed:
        raise InputError(f"{speech.location} has no transcripts to align. To align the words of a layer, add --words")
    with borrow(cluster) as cluster:
        return align_corpus(layer, opened, speech, cluster, transcripts=source)


def transcribe(
    model: Place,
    audio: File | Sequence[File],
    *,
    one_speaker: bool = False,
    diarize: bool = False,
    language: str | None = None,
    device: str = "auto",
    precision: str | None = None,
    format: str | None = None,
    out: File | None = None,
    channel: int | None = None,
    split_channels: bool = False,
    mix_channels: bool = False,
    track: int | str | None = None,
    line_width: int | None = None,
    cue_seconds: float | None = None,
    overwrite: bool = False,
) -> list[str]:
    """Return the transcript of each file. Features are normalised per file, or with `one_speaker` over all the files.

    A file over 60 s is cut at its pauses, and normalised over about ten minutes at a time. The two sides of a call
    are kept apart, and any other channels are mixed. `channel`, `split_channels`, `mix_channels` and `track` choose
    otherwise, as in `pack`. `diarize` finds the speakers of each file, and cuts it at their turns.

    `format` is `text`, which is just the words, or `srt`, `vtt`, `textgrid`, `json`, `ctm` or `rttm`, which have times.
    With `out`, the transcripts are also written to that folder, or to that file if it has the format's extension. By
    default the format is the one that the extension of `out` names, or else `text`. A file that exists with other
    content is replaced only with `overwrite`. `line_width` and `cue_seconds` limit the cues of subtitles, as in
    `export`.

    `device` and `precision` are as in `decode`. One GPU is used at most.
    """
    check_sound_choice(channel, split_channels, mix_channels)
    if diarize and (one_speaker or split_channels):
        raise InputError("--diarize finds the speakers, so it cannot go with --one-speaker or --split-channels")
    (runtime := Runtime(device)).check_device()
    cutting = Cutting(channel, track=None if track is None else str(track), mix_channels=mix_channels)
    files = recording_names([Path(file) for file in as_list(audio)])
    with Outputs(files.values(), overwrite) as outputs:
        timed = choose_format(format or format_of_file(out), line_width, cue_seconds)
        output = TranscriptOutput(timed, out, list(files), outputs)
        opened = in_precision(open_model(model, language), precision)
        transcriber = Transcriber(opened, cutting, split_channels, runtime, diarize)
        note(f"Transcribing on {runtime.describe_device()}")
        # A transcript that turns out to differ from an existing file is refused, which should happen early.
        names = list(files) if one_speaker else sorted(files, key=output.has_file, reverse=True)
        speakers = [files] if one_speaker else [{name: files[name]} for name in names]
        rendered = output.render(each for own in speakers for each in transcriber.transcribe(own))
        by_name = dict(zip(names, rendered, strict=True))
        documents = [by_name[name] for name in files]
        output.finish(documents, joined=len(documents) > 1)
    return documents


def segment(
    model: Place,
    source: File,
    corpus: Place,
    *,
    language: str | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
    cluster: Cluster | None = None,
) -> Corpus:
    """Pack long recordings whose transcripts are only nearly right, such as audiobooks, subtitles or minutes.

    The stretches in which the model hears what the text says become transcribed utterances, with the text as it is
    written. The rest of the speech becomes untranscribed utterances. `source` is any that `pack` reads.
    """
    from sstream.steps.segmenting.segment import segment_listing  # Its imports would slow the start of `transcribe`.

    location, listing = locate(corpus), read_source(source, Reading(encoding))
    check_listing(listing, PackSettings())
    check_corpus_folder(location, source, listing, overwrite)
    if (location / CORPUS_FORMAT.file).exists() and not (location / "segmenting").children():
        raise InputError(f"{location} already holds a corpus: choose a new folder")
    opened = open_in_any_language(model, language)
    opened = replace(opened, text=opened.text_settings.changed(language=language))
    if isinstance(opened, HybridModel):
        opened.require(Model.lexicon, HybridModel.weights)
    with borrow(cluster) as cluster:
        return pack_with_progress(location, segment_listing(location, opened, listing, cluster), PackSettings())


def _model_of_layer(model: Place, layer: Location, language: str | None) -> Model | None:
    """Return the copy of `hf:NAME` in a half-done layer, so that a rerun keeps its revision and needs no hub."""
    if not str(model).startswith(PREFIX) or not (layer / "model" / FORMAT.file).exists():
        return None
    origin, (name, revision) = read_pretrained(layer / "model").origin, split_name(str(model))
    return (
        open_model(layer / "model", language) if origin.name == name and revision in (None, origin.revision) else None
    )


def _with_lms(model: Model, files: File | Sequence[File], encoding: str | None, layer: Location) -> Model:
    """Return `model` with these rescoring language models.

    They are compiled once and stored inside the layer, where every node can reach them.
    """
    if not files:
        return model
    model.require(Model.lm)
    lms = read_rescoring_lms(as_list(files), encoding)
    check_vocabulary(lms, model.graph.words[1:], model.has_subwords)
    return with_rescoring_lms(model, lms, layer / "lms")
