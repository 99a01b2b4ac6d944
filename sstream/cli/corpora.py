"""Commands on corpora and their layers."""

import json
from typing import Annotated

import typer

import sstream
from sstream.cli import options


def pack(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help="A Kaldi data directory.")],
    corpus: Annotated[str, typer.Argument(metavar="CORPUS", help="Where to write the shards.")],
    encoding: options.Encoding = None,
    shard_size: Annotated[
        int | None, typer.Option(metavar="N", help="Utterances a shard; by default 16 to 256.")
    ] = None,
    channel: Annotated[
        int | None, typer.Option(metavar="N", help="Keep this channel, from 0; by default all are mixed.")
    ] = None,
    allow_pipes: Annotated[bool, typer.Option("--allow-pipes", help="Run the commands in wav.scp.")] = False,
    strict: Annotated[bool, typer.Option("--strict", help="Stop at unusable audio, and do not skip it.")] = False,
) -> None:
    """Pack audio and transcripts into tar and parquet shards.

    Example: sstream pack data/train corpora/train
    """
    packed = sstream.pack(
        source,
        corpus,
        encoding=encoding,
        shard_size=shard_size,
        channel=channel,
        allow_pipes=allow_pipes,
        strict=strict,
    )
    print(f"{corpus}: {len(packed)} utterances, {packed.seconds / 3600:.2f} hours, {len(packed.shards)} shards")


def info(corpus: options.Corpus, as_json: options.Json = False) -> None:
    """Show a corpus's size and layers.

    Example: sstream info corpora/train --json
    """
    from shard_tools.layer import layer_names
    from sstream.api.arguments import open_corpus

    opened = open_corpus(corpus)
    layers = layer_names(opened)
    facts = {
        "utterances": len(opened),
        "transcribed": sum(shard.transcribed for shard in opened.shards),
        "speakers": len({utterance.speaker for utterance in opened}),
        "seconds": round(opened.seconds, 3),
        "hours": round(opened.seconds / 3600, 3),
        "shards": len(opened.shards),
        "bytes": sum(shard.audio.size + shard.index.size for shard in opened.shards),
    }
    if as_json:
        print(json.dumps({**facts, "layers": layers}, indent=1))
        return
    for key, value in facts.items():
        print(f"{key:<12} {value:,}")
    print(f"{'layers':<12} {', '.join(layers) or 'none'}")


def verify(
    corpus: options.Corpus,
    layer: Annotated[
        list[str] | None, typer.Option(metavar="PATH", help="Also check a layer that lies elsewhere.")
    ] = None,
) -> None:
    """Check every hash of a corpus and its layers, naming each damaged file.

    Example: sstream verify corpora/train
    """
    from shard_tools.verify import open_layers, shard_faults
    from sstream.api.arguments import open_corpus
    from sstream.progress import Progress, note

    opened = open_corpus(corpus)
    layers, faults = open_layers(opened, layer or [])
    with Progress("Verifying", len(opened.shards)) as progress:
        for shard in opened.shards:
            faults += shard_faults(opened, shard, layers)
            progress.advance(1)
    if faults:
        print("\n".join(faults))
        raise sstream.InputError(f"{len(faults)} damaged or missing files")
    for found in layers:
        if missing := sum(found.find_commit(shard) is None for shard in opened.shards):
            note(f"{found.location} is unfinished: it lacks {missing} shards")
    print(f"{corpus} is sound: {len(opened.shards)} shards, {len(layers)} layers")


def score(corpus: options.Corpus, layer: options.Layer, as_json: options.Json = False) -> None:
    """Print the word error rate of a layer.

    Example: sstream score corpora/test --layer decoded
    """
    found = sstream.score(corpus, layer=layer)
    errors = f"{found.substitutions} sub, {found.deletions} del, {found.insertions} ins"
    print(json.dumps(found.to_json()) if as_json else f"WER {found.wer:.2f}% ({errors}, of {found.words} words)")


def export(
    corpus: options.Corpus,
    out: Annotated[str, typer.Argument(metavar="OUT", help="The file to write, or - for standard output.")],
    layer: options.Layer,
    format: Annotated[str, typer.Option(metavar="text|ctm|kaldi", help="kaldi writes a folder of archives.")] = "text",
    top_percent: Annotated[float | None, typer.Option(help="Kaldi frame weights select this share of words.")] = None,
) -> None:
    """Write a layer in another tool's format.

    Example: sstream export corpora/test --layer decoded --format ctm test.ctm
    """
    sstream.export(corpus, out, layer=layer, format=format, top_percent=top_percent)
