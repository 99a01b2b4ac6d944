"""Commands that make a corpus."""

import math
from contextlib import nullcontext
from typing import Annotated

import typer

import sstream
from sstream.cli import options
from sstream.cli.options import argument, option

_SOURCE_HELP = "A Kaldi data directory, a folder of audio, a CSV, TSV, JSONL or lhotse manifest, or WebDataset tars."
_STRIP_HELP = "Remove punctuation from the transcripts."
_COLUMN_HELP = "Name the column of a table that holds a field, as in text=sentence; may be repeated."
_RTTM_HELP = "Cut at the speakers' turns in this RTTM file or folder; by default in any beside the audio."
_SPLIT_HELP = "Pack each channel as its own speaker, as for the two sides of a call."
_MAX_SECONDS_HELP = "Cut longer untranscribed audio at pauses. By default, audio over 60 s is cut to at most 30 s."


def pack(
    source: Annotated[str, argument("SOURCE", _SOURCE_HELP)],
    corpus: Annotated[str, argument("CORPUS", "Where to write the shards: a path or URL.")],
    append: Annotated[bool, typer.Option("--append", help="Add new utterances to an existing corpus.")] = False,
    encoding: options.Encoding = None,
    strip_punctuation: Annotated[bool, typer.Option("--strip-punctuation", help=_STRIP_HELP)] = False,
    folder_speakers: Annotated[bool, typer.Option("--folder-speakers", help="Each subfolder is one speaker.")] = False,
    columns: Annotated[list[str] | None, option("FIELD=NAME", _COLUMN_HELP, "--column")] = None,
    shard_size: Annotated[int | None, option("N", "The utterances per shard; by default 16 to 256.")] = None,
    channel: Annotated[int | None, option("N", "Keep this channel, counted from 0.")] = None,
    split_channels: Annotated[bool, typer.Option("--split-channels", help=_SPLIT_HELP)] = False,
    mix_channels: options.MixChannels = False,
    track: options.Track = None,
    diarize: options.Diarize = False,
    rttm: Annotated[list[str] | None, option("PATH", _RTTM_HELP)] = None,
    no_rttm: Annotated[bool, typer.Option("--no-rttm", help="Ignore RTTM files beside the audio.")] = False,
    max_seconds: Annotated[float | None, option("S", _MAX_SECONDS_HELP)] = None,
    padding: Annotated[float, option("S", "The seconds of pause to keep on each side of a cut.")] = 0.3,
    allow_pipes: Annotated[bool, typer.Option("--allow-pipes", help="Run the commands in wav.scp.")] = False,
    strict: Annotated[bool, typer.Option("--strict", help="Stop at unusable audio instead of skipping it.")] = False,
    overwrite: options.Overwrite = False,
    workers: Annotated[int | None, option("N", "Ray actors to use; by default none for small sources.", min=0)] = None,
    ray_address: options.RayAddress = None,
) -> None:
    """Pack audio and transcripts into tar and parquet shards. A rerun continues.

    Example: sstream pack data/train corpora/train
    """
    with nullcontext() if workers is None and ray_address is None else sstream.Cluster(workers, ray_address) as cluster:
        packed = sstream.pack(
            source,
            corpus,
            append=append,
            encoding=encoding,
            strip_punctuation=strip_punctuation,
            folder_speakers=folder_speakers,
            columns=_parse_columns(columns or []),
            shard_size=shard_size,
            channel=channel,
            split_channels=split_channels,
            mix_channels=mix_channels,
            track=track,
            rttm=rttm or ([] if no_rttm else None),
            diarize=diarize,
            max_seconds=max_seconds,
            padding=padding,
            allow_pipes=allow_pipes,
            strict=strict,
            overwrite=overwrite,
            cluster=cluster,
        )
    _print_corpus(packed)


def subset(
    corpus: options.Corpus,
    out: Annotated[str, argument("OUT", "Where to write the subset's manifest.")],
    ids: Annotated[str | None, option("FILE", "Keep the utterances whose ids start this file's lines.")] = None,
    speakers: Annotated[str | None, option("FILE", "Keep the speakers whose names start this file's lines.")] = None,
    speaker: Annotated[list[str] | None, option("NAME", "Keep this speaker; may be repeated.")] = None,
    where: Annotated[str | None, option("SQL", "Keep the utterances that meet this condition; see `query`.")] = None,
    layers: options.OtherLayers = None,
    min_seconds: float = 0.0,
    max_seconds: float = math.inf,
    encoding: options.Encoding = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Make a corpus from some utterances of another corpus, without copying audio.

    Example: sstream subset corpora/calls corpora/sure --where "whisper.confidence > 0.9" --max-seconds 15
    """
    from shard_tools.text import keyed_lines

    def listed(file: str | None) -> list[str]:
        return [] if file is None else [key for key, _ in keyed_lines(file, encoding)]

    kept_ids = None if ids is None else listed(ids)
    names = [*listed(speakers), *(speaker or ())] if speakers or speaker else None
    kept = sstream.subset(
        corpus,
        out,
        ids=kept_ids,
        speakers=names,
        where=where,
        layers=options.named_layers(layers),
        min_seconds=min_seconds,
        max_seconds=max_seconds,
        overwrite=overwrite,
    )
    _print_corpus(kept)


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
    from sstream.progress import counted

    utterances, shards = counted(len(corpus), "utterance"), counted(len(corpus.shards), "shard")
    print(f"{corpus.location}: {utterances}, {corpus.seconds / 3600:.2f} hours, {shards}")
