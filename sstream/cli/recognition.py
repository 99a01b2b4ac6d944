"""Commands that run a model over speech."""

import gc
from typing import Annotated

import typer

import sstream
from sstream.cli import options
from sstream.cli.options import option

_FORMAT_HELP = "text, or with times srt, vtt, textgrid, json or ctm; by default what the extension of --out names."
_OUT_HELP = "The file to write, or a folder to get a file for each recording; by default standard output."


def decode(
    model: options.Recogniser,
    corpus: options.Corpus,
    layer: options.Layer,
    rescore_lm: options.RescoreLm = None,
    beam: Annotated[float | None, typer.Option(help="The search options default to the model's own.")] = None,
    lattice_beam: float | None = None,
    max_active: int | None = None,
    determinize: Annotated[str | None, typer.Option(metavar="words|phones")] = None,
    language: options.Language = None,
    device: options.DecodingDevice = "auto",
    precision: options.Precision = None,
    float32: options.Float32 = False,
    encoding: options.Encoding = None,
    workers: options.Workers = None,
    ray_address: options.RayAddress = None,
    cpus: options.Cpus = 1,
    gpus: options.Gpus = 0,
) -> None:
    """Decode a corpus into a layer of words, confidences and any lattices. A rerun does only what is missing.

    Example: sstream decode hf:openai/whisper-base corpora/calls --layer whisper --language en
    """
    with sstream.Cluster(workers, ray_address, cpus=cpus, gpus=gpus) as cluster:
        written = sstream.decode(
            model,
            corpus,
            layer=layer,
            rescore_lm=rescore_lm or (),
            beam=beam,
            lattice_beam=lattice_beam,
            max_active=max_active,
            determinize=determinize,
            language=language,
            device=device,
            precision=precision,
            float32=float32,
            encoding=encoding,
            cluster=cluster,
        )
    print_layer(written)


def rescore(
    model: options.Model,
    corpus: options.Corpus,
    layer: options.Layer,
    lm: Annotated[list[str], option("FILE", "An ARPA or neural model; repeat for one of each.")],
    out_layer: options.Layer,
    encoding: options.Encoding = None,
    workers: options.Workers = None,
    ray_address: options.RayAddress = None,
    cpus: options.Cpus = 1,
) -> None:
    """Rescore a decoded layer with a stronger language model.

    Example: sstream rescore out/models/final corpora/calls --layer decoded --lm large.arpa.gz --out-layer rescored
    """
    with sstream.Cluster(workers, ray_address, cpus=cpus) as cluster:
        written = sstream.rescore(
            model, corpus, layer=layer, lm=lm, out_layer=out_layer, encoding=encoding, cluster=cluster
        )
    print_layer(written)


def align(
    model: options.Model,
    corpus: options.Corpus,
    layer: options.Layer,
    words: Annotated[str | None, option("LAYER", "Align this layer's words, and keep their confidences.")] = None,
    workers: options.Workers = None,
    ray_address: options.RayAddress = None,
    cpus: options.Cpus = 1,
    gpus: options.Gpus = 0,
) -> None:
    """Align a corpus to its transcripts, giving a layer of frame targets and word times.

    Example: sstream align out/models/seed corpora/train --layer aligned
    """
    with sstream.Cluster(workers, ray_address, cpus=cpus, gpus=gpus) as cluster:
        written = sstream.align(model, corpus, layer=layer, words=words, cluster=cluster)
    print_layer(written)


def transcribe(
    model: options.Recogniser,
    audio: Annotated[list[str], typer.Argument(metavar="AUDIO...")],
    one_speaker: Annotated[bool, typer.Option("--one-speaker", help="Normalise the files together.")] = False,
    diarize: options.Diarize = False,
    language: options.Language = None,
    device: options.DecodingDevice = "auto",
    precision: options.Precision = None,
    format: Annotated[str | None, option("NAME", _FORMAT_HELP)] = None,
    out: Annotated[str | None, option("PATH", _OUT_HELP)] = None,
    channel: Annotated[int | None, option("N", "Use only this channel, counted from 0.")] = None,
    split_channels: Annotated[bool, typer.Option("--split-channels", help="Each channel is its own speaker.")] = False,
    mix_channels: options.MixChannels = False,
    track: options.Track = None,
    line_width: options.LineWidth = None,
    cue_seconds: options.CueSeconds = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Transcribe audio or video files of any length, without Ray.

    When the text of several files is printed, each line starts with its file and a tab.

    Example: sstream transcribe out/models/final call.wav --out call.srt
    """
    prints_text = out in (None, "-") and (format or "text").lower() == "text"
    # The imports make half a million lasting objects, which the garbage collector would take most of a second to scan.
    gc.disable()
    transcribe_files = sstream.transcribe
    gc.freeze()
    gc.enable()
    texts = transcribe_files(
        model,
        audio,
        one_speaker=one_speaker,
        diarize=diarize,
        language=language,
        device=device,
        precision=precision,
        format=format,
        out=None if prints_text else "-" if out is None else out,
        channel=channel,
        split_channels=split_channels,
        mix_channels=mix_channels,
        track=track,
        line_width=line_width,
        cue_seconds=cue_seconds,
        overwrite=overwrite,
    )
    if not prints_text:
        return
    for file, text in zip(audio, texts, strict=True):
        for line in text.split("\n"):
            print(f"{file}\t{line}" if len(audio) > 1 else line)


def segment(
    model: options.Recogniser,
    source: Annotated[str, options.argument("SOURCE", "Recordings with their texts, in any layout that `pack` reads.")],
    corpus: Annotated[str, options.argument("CORPUS", "The corpus to write: a path or URL.")],
    language: options.Language = None,
    encoding: options.Encoding = None,
    overwrite: options.Overwrite = False,
    workers: options.Workers = None,
    ray_address: options.RayAddress = None,
    cpus: options.Cpus = 1,
    gpus: options.Gpus = 0,
) -> None:
    """Cut long recordings with loose transcripts into utterances. Speech that differs from the text gets none.

    Example: sstream segment hf:openai/whisper-base audiobooks corpora/books --language en
    """
    with sstream.Cluster(workers, ray_address, cpus=cpus, gpus=gpus) as cluster:
        packed = sstream.segment(
            model, source, corpus, language=language, encoding=encoding, overwrite=overwrite, cluster=cluster
        )
    transcribed = packed.transcribed
    print(f"{packed.location}: {len(packed):,} utterances, {transcribed:,} of them with text")


def hf(
    name: Annotated[str, options.argument("NAME", "A model on the Hugging Face hub, or a transformers folder.")],
    out: Annotated[str, options.argument("OUT", "The model folder to write.")],
    lm: Annotated[str | None, option("ARPA", "Give a CTC model a graph with this language model.")] = None,
    lm_text: Annotated[list[str] | None, option("FILE", "Text on which to train that language model.")] = None,
    lexicon: Annotated[str | None, option("FILE", "Limit the graph's vocabulary to this lexicon's words.")] = None,
    language: options.Language = None,
    normalize: options.Normalize = True,
    precision: options.Precision = None,
    float32: options.Float32 = False,
    dev: Annotated[str | None, option("CORPUS", "Tune the language model's weight on this transcribed speech.")] = None,
    encoding: options.Encoding = None,
    overwrite: options.Overwrite = False,
    workers: options.Workers = None,
    ray_address: options.RayAddress = None,
    cpus: options.Cpus = 1,
    gpus: options.Gpus = 0,
) -> None:
    """Import a pretrained CTC or Whisper model. With a language model, a CTC model decodes into lattices.

    Example: sstream import hf facebook/wav2vec2-base-960h models/w2v --lm lm.arpa.gz --dev corpora/dev
    """
    with sstream.Cluster(workers, ray_address, cpus=cpus, gpus=gpus) as cluster:
        wer = sstream.import_hf(
            name,
            out,
            lm=lm,
            lm_text=lm_text or (),
            lexicon=lexicon,
            language=language,
            normalize=normalize,
            precision=precision,
            float32=float32,
            dev=dev,
            encoding=encoding,
            overwrite=overwrite,
            cluster=cluster,
        )
    print(out if wer is None else f"{out}: {wer:.1f}% WER on dev")


def print_layer(layer: "sstream.Layer") -> None:
    """Print a layer's location, and how many of its utterances have each status."""
    from sstream.status import count_statuses

    counts = ", ".join(f"{count} {status}" for status, count in count_statuses([layer.totals()]).most_common())
    print(f"{layer.location}: {counts}")
