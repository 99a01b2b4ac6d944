"""Commands on corpora and their layers."""

import json
from typing import Annotated

import typer

import sstream
from sstream.cli import options
from sstream.cli.options import argument, option
from sstream.cli.recognition import print_layer

_NORMALIZE_HELP = "Ignore punctuation and tags, and spell out numbers; by default as the layer's model does."


def features(
    corpus: options.Corpus,
    layer: options.Layer,
    model: Annotated[str | None, option("MODEL", "Compute the features that this model takes.", "--model")] = None,
    settings: Annotated[list[str] | None, option("KEY=VALUE", "Change a `features` setting.", "--set")] = None,
    cache: Annotated[bool, typer.Option(help="Store the features, and not only the speakers' statistics.")] = True,
    workers: options.Workers = None,
    ray_address: options.RayAddress = None,
) -> None:
    """Compute features once, as a layer that streams read.

    Example: sstream features corpora/calls --layer fbank --set bins=80
    """
    from sstream.recipe.changes import parse_assignments

    values = {key.removeprefix("features."): value for key, value in parse_assignments(settings or []).items()}
    with sstream.Cluster(workers, ray_address) as cluster:
        made = sstream.extract_features(corpus, layer=layer, model=model, settings=values, cache=cache, cluster=cluster)
    print_layer(made)


def ctm(
    corpus: options.Corpus,
    file: Annotated[str, argument("CTM", "Lines of RECORDING CHANNEL START SECONDS WORD [CONFIDENCE].")],
    layer: options.Layer,
    encoding: options.Encoding = None,
) -> None:
    """Import any recogniser's words and confidences as a layer.

    Example: sstream import ctm corpora/calls calls.ctm --layer words
    """
    print_layer(sstream.import_ctm(corpus, file, layer=layer, encoding=encoding))


def info(
    corpus: options.Corpus,
    as_json: options.Json = False,
    layer: Annotated[list[str] | None, option("NAME", "Take languages from this layer, not from all.")] = None,
    utterances: Annotated[bool, typer.Option("--utterances", help="List each utterance with its language.")] = False,
) -> None:
    """Show a corpus's size, its layers, and the languages that they found.

    Example: sstream info corpora/train --json
    """
    from shard_tools.layer import layer_names
    from shard_tools.open import open_corpus
    from sstream.layers.languages import language_layers, language_totals

    opened = open_corpus(corpus)
    with_languages = language_layers(opened, layer or [])
    if utterances:
        _print_utterances(opened, with_languages, as_json)
        return
    layers, languages = layer_names(opened), language_totals(opened, with_languages)
    facts = {
        "utterances": len(opened),
        "transcribed": opened.transcribed,
        "speakers": len({name for shard in opened.shards for name in opened.index(shard, "speaker")[0].to_pylist()}),
        "seconds": round(opened.seconds, 3),
        "hours": round(opened.seconds / 3600, 3),
        "shards": len(opened.shards),
        "bytes": sum(shard.audio.size + shard.index.size for shard in opened.shards),
    }
    if as_json:
        print(json.dumps({**facts, "layers": layers, "languages": languages}, indent=1))
        return
    for key, value in facts.items():
        print(f"{key:<12} {value:,}")
    print(f"{'layers':<12} {', '.join(layers) or 'none'}")
    for name, totals in languages.items():
        print(f"languages in {name}")
        for language, total in totals.items():
            print(f"  {language:<10} {total['utterances']:,} utterances, {total['hours']:,} hours")


def _print_utterances(corpus: "sstream.Corpus", layers: "dict[str, sstream.Layer]", as_json: bool) -> None:
    """Print a JSON array, or a table with tabs that has a column of languages for each layer."""
    from sstream.layers.languages import utterance_languages

    print("[" if as_json else "\t".join(["id", "speaker", "seconds", *layers]))
    for number, (each, languages) in enumerate(utterance_languages(corpus, layers), 1):
        if as_json:
            row = {"id": each.id, "speaker": each.speaker, "seconds": round(each.seconds, 3), "languages": languages}
            print(json.dumps(row) + ("," if number < len(corpus) else ""))
        else:
            print(each.id, each.speaker, f"{each.seconds:.3f}", *languages.values(), sep="\t")
    if as_json:
        print("]")


def verify(
    corpus: options.Corpus,
    layer: Annotated[list[str] | None, option("PATH", "Also check this layer, stored outside the corpus.")] = None,
) -> None:
    """Check every hash of a corpus and its layers, naming each damaged file.

    Example: sstream verify corpora/train
    """
    from shard_tools.open import open_corpus
    from shard_tools.verify import open_layers, shard_faults
    from sstream.progress import Progress, counted, note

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
            note(f"{found.location} is unfinished: it lacks {counted(missing, 'shard')}")
    print(f"{corpus} is sound: {counted(len(opened.shards), 'shard')}, {counted(len(layers), 'layer')}")


def score(
    corpus: options.Corpus,
    layer: options.Layer,
    as_json: options.Json = False,
    language: options.Language = None,
    normalize: Annotated[bool | None, typer.Option("--normalize/--no-normalize", help=_NORMALIZE_HELP)] = None,
) -> None:
    """Print the word and character error rates of a layer.

    Example: sstream score corpora/test --layer decoded
    """
    found = sstream.score(corpus, layer=layer, language=language, normalize=normalize)
    errors = f"{found.substitutions} sub, {found.deletions} del, {found.insertions} ins"
    line = f"WER {found.wer:.2f}% ({errors}, of {found.words} words), CER {found.cer:.2f}%"
    print(json.dumps(found.to_json()) if as_json else line)
