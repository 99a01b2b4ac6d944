"""Commands that run a model over speech."""

from typing import Annotated

import typer

import sstream
from sstream.cli import options


def decode(
    model: options.Model,
    corpus: options.Corpus,
    layer: options.Layer,
    rescore_lm: options.RescoreLm = None,
    beam: Annotated[float | None, typer.Option(help="This and the next three are by default the model's.")] = None,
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
    with sstream.Cluster(workers, ray_address, cpus=cpus, gpus=gpus) as cluster:
        written = sstream.decode(
            model,
            corpus,
            layer=layer,
            rescore_lm=rescore_lm or (),
            encoding=encoding,
            beam=beam,
            lattice_beam=lattice_beam,
            max_active=max_active,
            determinize=determinize,
            cluster=cluster,
        )
    print_layer(written)


def rescore(
    model: options.Model,
    corpus: options.Corpus,
    layer: options.Layer,
    lm: Annotated[list[str], typer.Option(metavar="FILE", help="An ARPA or neural model; repeat for one of each.")],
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
        print_layer(
            sstream.rescore(model, corpus, layer=layer, lm=lm, out_layer=out_layer, encoding=encoding, cluster=cluster)
        )


def align(
    model: options.Model,
    corpus: options.Corpus,
    layer: options.Layer,
    words: Annotated[
        str | None, typer.Option(metavar="LAYER", help="Align its words, and keep their confidences.")
    ] = None,
    workers: options.Workers = None,
    ray_address: options.RayAddress = None,
    cpus: options.Cpus = 1,
    gpus: options.Gpus = 0,
) -> None:
    """Align a corpus to its transcripts, giving a layer of frame targets and word times.

    Example: sstream align out/models/seed corpora/train --layer aligned
    """
    with sstream.Cluster(workers, ray_address, cpus=cpus, gpus=gpus) as cluster:
        print_layer(sstream.align(model, corpus, layer=layer, words=words, cluster=cluster))


def transcribe(
    model: options.Model,
    audio: Annotated[list[str], typer.Argument(metavar="AUDIO...")],
    one_speaker: Annotated[bool, typer.Option("--one-speaker", help="Normalise the files together.")] = False,
) -> None:
    """Print the words of a few files, without Ray. With several, each line starts with its file and a tab.

    Example: sstream transcribe out/models/final call.wav
    """
    for file, text in zip(audio, sstream.transcribe(model, audio, one_speaker=one_speaker), strict=True):
        print(f"{file}\t{text}" if len(audio) > 1 else text)


def print_layer(layer: "sstream.Layer") -> None:
    from sstream.status import count_statuses

    counts = ", ".join(f"{count} {status}" for status, count in count_statuses(layer.summaries()).most_common())
    print(f"{layer.location}: {counts}")
