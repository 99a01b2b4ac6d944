"""Commands that add to a decoded layer's confidences, or show them."""

from typing import Annotated

import typer

import sstream
from sstream.cli import options
from sstream.cli.recognition import print_layer


def confidences(
    model: options.Model,
    corpus: options.Corpus,
    layer: options.Layer,
    out_layer: options.Layer,
    confidence: Annotated[
        list[str], typer.Option(metavar="NAME", help="Such as network or calibrated_word; may be repeated.")
    ],
    lattice_scale: Annotated[float, typer.Option(help="λ of scaled_frame and calibrated_frame.")] = 0.3,
    dev: Annotated[str | None, typer.Option(metavar="CORPUS", help="Calibrate on this transcribed speech.")] = None,
    truth: Annotated[
        str | None, typer.Option(metavar="LAYER", help="An aligned layer, for oracle confidences.")
    ] = None,
    workers: options.Workers = None,
    ray_address: options.RayAddress = None,
) -> None:
    """Add other kinds of confidence to a decoded layer, without decoding again.

    Example: sstream confidences out/models/seed calls --layer decoded --confidence network --out-layer more
    """
    with sstream.Cluster(workers, ray_address) as cluster:
        written = sstream.add_confidences(
            model,
            corpus,
            layer=layer,
            out_layer=out_layer,
            confidences=confidence,
            lattice_scale=lattice_scale,
            dev=dev,
            truth=truth,
            cluster=cluster,
        )
    print_layer(written)


def combine(
    corpus: options.Corpus,
    layer: Annotated[list[str], typer.Option(metavar="NAME", help="A decoded layer; give it twice.")],
    out_layer: options.Layer,
    weight: Annotated[float, typer.Option(help="Of the second layer.")] = 0.5,
    workers: options.Workers = None,
    ray_address: options.RayAddress = None,
) -> None:
    """Combine the lattices of two models into one layer of words and confidences.

    Example: sstream combine corpora/calls --layer first --layer second --out-layer both
    """
    with sstream.Cluster(workers, ray_address) as cluster:
        print_layer(sstream.combine(corpus, layers=layer, out_layer=out_layer, weight=weight, cluster=cluster))


def show(
    corpus: options.Corpus,
    utterance: Annotated[str, typer.Argument(metavar="ID")],
    layer: options.Layer,
    unit: Annotated[str | None, typer.Option(metavar="word|sentence|frame")] = None,
    confidence: Annotated[str | None, typer.Option(metavar="NAME")] = None,
    top_percent: Annotated[float | None, typer.Option(help="70 unless one of the next two is given.")] = None,
    threshold: float = 0.0,
    exponent: float = 0.0,
) -> None:
    """Show an utterance's words, coloured by confidence, over the weights that a selection gives its frames.

    Example: sstream show corpora/calls call7-0012 --layer decoded --top-percent 60
    """
    from rich.console import Console

    from sstream.models.layer_info import LayerInfo
    from sstream.report.words import terminal_lines
    from sstream.stream.utterance_view import find_utterance, view_utterance

    source, console, weighting = sstream.Source(corpus, layer=layer), Console(), None
    assert source.layer is not None
    if levels := LayerInfo.of(source.layer).confidences:
        weighting = sstream.Weighting(
            unit=unit or levels.get(confidence or "", "word"),
            confidence=confidence,
            top_percent=70 if top_percent is None and not threshold and not exponent else top_percent,
            threshold=threshold,
            exponent=exponent,
        )
    labelling = source.changed(weighting=weighting).labelling
    assert labelling is not None
    for line in terminal_lines(view_utterance(labelling, *find_utterance(source.corpus, utterance)), console.width):
        console.print(line, soft_wrap=True)
