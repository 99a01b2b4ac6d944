"""Commands on corpora and their layers."""

import json
import math
from typing import Annotated

import typer

import sstream
from sstream.cli import options
from sstream.cli.options import argument, call_on_cluster, given, option
from sstream.cli.recognition import print_layer

_SOURCE_HELP = "A Kaldi data directory, a folder of audio, a CSV, TSV, JSONL or lhotse manifest, or WebDataset tars."
_NORMALIZE_HELP = "Ignore punctuation and tags, and spell out numbers; by default as the layer's model does."
_STRIP_HELP = "Remove punctuation from the transcripts."
_COLUMN_HELP = "Name the column of a table that holds a field, as in text=sentence; may be repeated."
_SPLIT_HELP = "Pack each channel as its own speaker, as for the two sides of a call."
_MAX_SECONDS_HELP = "Cut longer untranscribed audio at pauses. By default, audio over 60 s is cut to at most 30 s."
_FORMAT_HELP = (
    "text and ctm write a file. srt, vtt, textgrid and json write a file for each recording. "
    "kaldi, lhotse, nemo and audiofolder (or hf) write a folder. "
    "to-transcribe writes the audio whose transcripts would help most."
)
_TOP_PERCENT_HELP = "Keep this percent of the utterances or words, the most confident. Kaldi weights keep words."
_UNIT_HELP = "Keep whole utterances, which is the default, or cut out each run of selected words."


def pack(
    source: Annotated[str, argument("SOURCE", _SOURCE_HELP)],
    corpus: Annotated[str, argument("CORPUS", "Where to write the shards: a path or URL.")],
    append: Annotated[bool, typer.Option("--append", help="Add new utterances to an existing corpus.")] = False,
    encoding: options.Encoding = None,
    strip_punctuation: Annotated[bool, typer.Option("--strip-punctuation", help=_STRIP_HELP)] = False,
    folder_speakers: Annotated[bool, typer.Option("--folder-speakers", help="Each subfolder is one speaker.")] = False,
    columns: Annotated[list[str] | None, option("FIELD=NAME", _COLUMN_HELP, "--column")] = None,
    shard_size: Annotated[int | None, option("N", "The utterances per shard; by default 16 to 256.")] = None,
    channel: Annotated[int | None, option("N", "Keep this channel, counted from 0; by default all are mixed.")] = None,
    split_channels: Annotated[bool, typer.Option("--split-channels", help=_SPLIT_HELP)] = False,
    max_seconds: Annotated[float | None, option("S", _MAX_SECONDS_HELP)] = None,
    padding: Annotated[float, option("S", "The seconds of pause to keep on each side of a cut.")] = 0.3,
    allow_pipes: Annotated[bool, typer.Option("--allow-pipes", help="Run the commands in wav.scp.")] = False,
    strict: Annotated[bool, typer.Option("--strict", help="Stop at unusable audio instead of skipping it.")] = False,
    workers: Annotated[int | None, option("N", "Ray actors to use; by default none for small sources.", min=0)] = None,
    ray_address: options.RayAddress = None,
) -> None:
    """Pack audio and transcripts into tar and parquet shards. A rerun continues.

    Example: sstream pack data/train corpora/train
    """
    arguments = dict(locals(), columns=_parse_columns(columns or []))
    if workers is None and ray_address is None:
        _print_corpus(sstream.pack(**given(arguments)))
    else:
        _print_corpus(call_on_cluster(sstream.pack, arguments))


def subset(
    corpus: options.Corpus,
    out: Annotated[str, argument("OUT", "Where to write the subset's manifest.")],
    ids: Annotated[str | None, option("FILE", "Keep the utterances whose ids start this file's lines.")] = None,
    speakers: Annotated[str | None, option("FILE", "Keep the speakers whose names start this file's lines.")] = None,
    speaker: Annotated[list[str] | None, option("NAME", "Keep this speaker; may be repeated.")] = None,
    min_seconds: float = 0.0,
    max_seconds: float = math.inf,
    encoding: options.Encoding = None,
) -> None:
    """Make a corpus from some utterances of another corpus, without copying audio.

    Example: sstream subset corpora/calls corpora/short --max-seconds 15
    """
    from shard_tools.text import keyed_lines

    def listed(file: str | None) -> list[str]:
        return [] if file is None else [key for key, _ in keyed_lines(file, encoding)]

    kept_ids = None if ids is None else listed(ids)
    names = [*listed(speakers), *(speaker or ())] if speakers or speaker else None
    kept = sstream.subset(corpus, out, ids=kept_ids, speakers=names, min_seconds=min_seconds, max_seconds=max_seconds)
    _print_corpus(kept)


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


def info(corpus: options.Corpus, as_json: options.Json = False) -> None:
    """Show a corpus's size and layers.

    Example: sstream info corpora/train --json
    """
    from shard_tools.layer import layer_names
    from shard_tools.open import open_corpus

    opened = open_corpus(corpus)
    layers = layer_names(opened)
    facts = {
        "utterances": len(opened),
        "transcribed": sum(shard.transcribed for shard in opened.shards),
        "speakers": len({name for shard in opened.shards for name in opened.index(shard, "speaker")[0].to_pylist()}),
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
    layer: Annotated[list[str] | None, option("PATH", "Also check this layer, stored outside the corpus.")] = None,
) -> None:
    """Check every hash of a corpus and its layers, naming each damaged file.

    Example: sstream verify corpora/train
    """
    from shard_tools.open import open_corpus
    from shard_tools.verify import open_layers, shard_faults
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


def export(
    corpus: options.Corpus,
    out: Annotated[str, argument("OUT", "The file or folder to write, or - for standard output.")],
    layer: Annotated[str | None, option("NAME", "The layer to export; by default the corpus itself.")] = None,
    format: Annotated[str, option("NAME", _FORMAT_HELP)] = "text",
    top_percent: Annotated[float | None, option("P", _TOP_PERCENT_HELP)] = None,
    threshold: Annotated[float | None, option("C", "Keep what has at least this confidence, from 0 to 1.")] = None,
    confidence: Annotated[str | None, option("NAME", "The confidence to select by; by default the first.")] = None,
    unit: Annotated[str | None, option("sentence|word", _UNIT_HELP)] = None,
    count: Annotated[int | None, option("N", "How many utterances to-transcribe chooses; by default 100.")] = None,
) -> None:
    """Write a layer or a corpus in another tool's format.

    The lhotse, nemo and audiofolder formats can keep only a layer's confident utterances or words, to train elsewhere.

    Example: sstream export corpora/test --layer decoded --format ctm test.ctm
    """
    sstream.export(**given(locals()))


def _parse_columns(assignments: list[str]) -> dict[str, str]:
    columns: dict[str, str] = {}
    for assignment in assignments:
        field, equals, name = (part.strip() for part in assignment.partition("="))
        if not field or not equals:
            raise sstream.InputError(f"--column takes FIELD=NAME, as in text=sentence, not {assignment!r}")
        if columns.setdefault(field, name) != name:
            raise sstream.InputError(f"--column names two columns for {field}: {columns[field]!r} and {name!r}")
    return columns


def _print_corpus(corpus: "sstream.Corpus") -> None:
    hours = corpus.seconds / 3600
    print(f"{corpus.location}: {len(corpus)} utterances, {hours:.2f} hours, {len(corpus.shards)} shards")
