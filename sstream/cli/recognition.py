"""Commands that run a model over speech."""

from typing import Annotated

import typer

import sstream
from sstream.cli import options
from sstream.cli.options import call_on_cluster, option


def decode(
    model: options.Model,
    corpus: options.Corpus,
    layer: options.Layer,
    rescore_lm: options.RescoreLm = None,
    beam: Annotated[float | None, typer.Option(help="The search options default to the model's own.")] = None,
    lattice_beam: float | None = None,
    max_active: int | None = None,
    determinize: Annotated[str | None, typer.Option(metavar="words|phones")] = None,
    encoding: options.Encoding = None,
    workers: options.Workers = None,
    ray_address: options.RayAddress = None,
    cpus: options.Cpus = 1,
    gpus: options.Gpus = 0,
) -> None:
    """Decode a corpus into a layer of lattices, words and confidences. A rerun does only what is missing.

    Example: sstream decode out/models/final corpora/calls --layer decoded
    """
    print_layer(call_on_cluster(sstream.decode, locals()))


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
    print_layer(call_on_cluster(sstream.rescore, locals()))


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
    print_layer(call_on_cluster(sstream.align, locals()))


def transcribe(
    model: options.Model,
    audio: Annotated[list[str], typer.Argument(metavar="AUDIO...")],
    one_speaker: Annotated[bool, typer.Option("--one-speaker", help="Normalise the files together.")] = False,
) -> None:
    """Print the words of a few files, without Ray. With several files, each line starts with its file and a tab.

    Example: sstream transcribe out/models/final call.wav
    """
    for file, text in zip(audio, sstream.transcribe(model, audio, one_speaker=one_speaker), strict=True):
        print(f"{file}\t{text}" if len(audio) > 1 else text)


def print_layer(layer: "sstream.Layer") -> None:
    """Print a layer's location, and how many of its utterances have each status."""
    from sstream.status import count_statuses

    counts = ", ".join(f"{count} {status}" for status, count in count_statuses(layer.summaries()).most_common())
    print(f"{layer.location}: {counts}")
