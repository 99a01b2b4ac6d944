"""Commands that find out what a corpus holds, and correct it."""

from typing import Annotated

import typer

import sstream
from sstream.cli import options
from sstream.cli.options import argument, option


def survey(
    corpus: options.Corpus,
    against: Annotated[list[str] | None, option("CORPUS", "Find audio that this test set has too; repeatable.")] = None,
    detector: Annotated[str, option("hf:NAME", "The Whisper that finds the languages.")] = "hf:openai/whisper-base",
    languages: Annotated[
        bool, typer.Option(help="Find each utterance's language, which takes most of the time.")
    ] = True,
    device: options.DecodingDevice = "auto",
    workers: options.Workers = None,
    ray_address: options.RayAddress = None,
    cpus: options.Cpus = 1,
    gpus: options.Gpus = 0,
) -> None:
    """Find the languages, poor audio, duplicates and test leaks in a corpus.

    Example: sstream survey corpora/archive --against corpora/test
    """
    with sstream.Cluster(workers, ray_address, cpus=cpus, gpus=gpus) as cluster:
        chosen = detector if languages else None
        summary = sstream.survey(corpus, against=against or (), detector=chosen, device=device, cluster=cluster)
    print(f"{summary}\nPlots and examples to listen to are in {summary.layer.location / 'survey.html'}")


def review(
    corpus: options.Corpus,
    layer: options.Layer,
    second_layer: Annotated[str | None, option("NAME", "Offer this layer's words as alternatives.")] = None,
    port: Annotated[int, option("N", "The port on 127.0.0.1; by default a free one.", min=0, max=65535)] = 0,
) -> None:
    """Listen to a layer's words and correct them, in a page that only this machine can open.

    Example: sstream review corpora/archive --layer whisper
    """
    sstream.review(corpus, layer=layer, second_layer=second_layer, port=port)


def corrections(
    corpus: options.Corpus,
    table: Annotated[str, argument("TABLE", "A filled-in export of to-transcribe, or any table of id and text.")],
    encoding: options.Encoding = None,
) -> None:
    """Import transcripts onto the utterances of a corpus.

    Example: sstream import corrections corpora/archive to-do/transcripts.csv
    """
    print(
        f"{sstream.import_corrections(corpus, table, encoding=encoding):,} utterances are newly corrected or rejected"
    )
