"""Commands that add to a decoded layer's confidences, or show them."""

from typing import Annotated

import typer

import sstream
from sstream.cli import options
from sstream.cli.options import option
from sstream.cli.recognition import print_layer

_CONFIDENCE_HELP = "A confidence to add, such as network or calibrated_word; may be repeated."


def confidences(
    model: options.Model,
    corpus: options.Corpus,
    layer: options.Layer,
    out_layer: options.Layer,
    confidences: Annotated[list[str], typer.Option("--confidence", metavar="NAME", help=_CONFIDENCE_HELP)],
    lattice_scale: Annotated[float, typer.Option(help="The scale λ of scaled_frame and calibrated_frame.")] = 0.3,
    dev: Annotated[str | None, option("CORPUS", "Calibrate on this transcribed speech.")] = None,
    truth: Annotated[str | None, option("LAYER", "The true alignments, which oracle confidences need.")] = None,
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
            confidences=confidences,
            lattice_scale=lattice_scale,
            dev=dev,
            truth=truth,
            cluster=cluster,
        )
    print_layer(written)


def combine(
    corpus: options.Corpus,
    layers: Annotated[list[str], option("NAME", "A layer of words; give this option twice.", "--layer")],
    out_layer: options.Layer,
    weight: Annotated[float, typer.Option(help="The weight of the second layer, between 0 and 1.")] = 0.5,
    workers: options.Workers = None,
    ray_address: options.RayAddress = None,
) -> None:
    """Combine the lattices or the words of two recognisers into one layer of words and confidences.

    Example: sstream combine corpora/calls --layer first --layer second --out-layer both
    """
    with sstream.Cluster(workers, ray_address) as cluster:
        written = sstream.combine(corpus, layers=layers, out_layer=out_layer, weight=weight, cluster=cluster)
    print_layer(written)


def show(
    corpus: options.Corpus,
    utterance: Annotated[str, typer.Argument(metavar="ID")],
    layer: options.Layer,
    unit: Annotated[str | None, typer.Option(metavar="word|sentence|frame")] = None,
    confidence: Annotated[str | None, typer.Option(metavar="NAME")] = None,
    top_percent: Annotated[float | None, typer.Option(help="By default 70, without a threshold or exponent.")] = None,
    threshold: float = 0.0,
    exponent: float = 0.0,
) -> None:
    """Show an utterance's words, coloured by confidence, over the weights that a selection gives its frames.

    Example: sstream show corpora/calls call7-0012 --layer decoded --top-percent 60
    """
    from rich.console import Console

    from sstream.layers.info import LayerInfo
    from sstream.report.words import terminal_lines
    from sstream.stream.utterance_view import find_utterance, view_utterance

    source, console, weighting = sstream.Source(corpus, layer=layer), Console(), None
    assert source.layer is not None
    if levels := LayerInfo.of(source.layer).confidences:
        unit = unit or levels.get(confidence or "", "word")
        top = 70 if top_percent is None and not threshold and not exponent else top_percent
        weighting = sstream.Weighting(
            unit=unit, confidence=confidence, top_percent=top, threshold=threshold, exponent=exponent
        )
    labelling = source.changed(weighting=weighting).labelling
    assert labelling is not None
    for line in terminal_lines(view_utterance(labelling, *find_utterance(source.corpus, utterance)), console.width):
        console.print(line, soft_wrap=True)
