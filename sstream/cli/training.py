"""Commands that train."""

import json
from typing import Annotated, Any

import typer

import sstream
from sstream.cli import options

Transcribed = Annotated[
    str, typer.Option(metavar="CORPUS", help="Speech with transcripts: packed, or a source to pack.")
]
Dev = Annotated[
    str | None,
    typer.Option(metavar="CORPUS", help="Transcribed speech for making choices; by default some is held out."),
]
Lexicon = Annotated[str | None, typer.Option(metavar="FILE", help="Lines of WORD PHONE...; by default letters serve.")]
Lm = Annotated[str | None, typer.Option(metavar="ARPA", help="For the graph; by default trained on the transcripts.")]
LmText = Annotated[list[str] | None, typer.Option(metavar="FILE", help="More sentences for that default.")]
Out = Annotated[str, typer.Option(metavar="DIR", help="Where models, results and finished stages go.")]


def selftrain(
    *,
    transcribed: Transcribed,
    untranscribed: Annotated[
        str | None, typer.Option(metavar="CORPUS", help="By default, what has no text in --transcribed.")
    ] = None,
    dev: Dev = None,
    test: Annotated[str | None, typer.Option(metavar="CORPUS", help="Transcribed speech that is only scored.")] = None,
    lexicon: Lexicon = None,
    lm: Lm = None,
    lm_text: LmText = None,
    rescore_lm: options.RescoreLm = None,
    oracle_text: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="True transcripts of the untranscribed speech, for the oracle alone."),
    ] = None,
    config: options.Config = None,
    assignments: options.Set = None,
    out: Out,
    encoding: options.Encoding = None,
    device: options.Device = None,
    workers: options.Workers = None,
    ray_address: options.RayAddress = None,
    cpus: options.Cpus = 1,
    gpus: options.Gpus = 0,
) -> None:
    """Train a better recogniser from untranscribed speech, and tell how much better. A rerun continues.

    Example: sstream selftrain --transcribed data/train --untranscribed data/calls --dev data/dev
    --lexicon lexicon.txt --lm lm.arpa.gz --out out
    """
    with sstream.Cluster(workers, ray_address, cpus=cpus, gpus=gpus) as cluster:
        results = sstream.selftrain(
            transcribed=transcribed,
            untranscribed=untranscribed,
            dev=dev,
            test=test,
            lexicon=lexicon,
            lm=lm,
            lm_text=lm_text or (),
            rescore_lm=rescore_lm or (),
            oracle_text=oracle_text,
            config=config,
            overrides=_overrides(assignments),
            out=out,
            encoding=encoding,
            device=device,
            cluster=cluster,
        )
    _print_results(results, out)


def sweep(
    out: Annotated[str, typer.Argument(metavar="DIR", help="The --out of a finished selftrain.")],
    grid: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B,...", help="Values of a setting; may be repeated. Seeds are averaged."),
    ] = None,
    rows: Annotated[str | None, typer.Option(metavar="YAML", help="Names of rows, each with its settings.")] = None,
    as_json: options.Json = False,
    encoding: options.Encoding = None,
    device: options.Device = None,
    workers: options.Workers = None,
    ray_address: options.RayAddress = None,
) -> None:
    """Repeat a run under a grid of settings, and print one table. Selections share one decoded layer.

    Example: sstream sweep out --grid selection.unit=sentence,word,frame --grid selection.top_percent=50,70
    """
    from sstream.recipe.changes import parse_grid, read_rows
    from sstream.report.summary import format_sweep

    points = parse_grid(grid or [])
    named = None if rows is None else read_rows(rows, encoding)
    with sstream.Cluster(workers, ray_address) as cluster:
        table = sstream.sweep(out, grid=points, rows=named, device=device, cluster=cluster)
    _print(json.dumps(table, indent=1) if as_json else format_sweep(table))


def seed(
    *,
    transcribed: Transcribed,
    dev: Dev = None,
    lexicon: Lexicon = None,
    lm: Lm = None,
    lm_text: LmText = None,
    rescore_lm: options.RescoreLm = None,
    config: options.Config = None,
    assignments: options.Set = None,
    out: Out,
    encoding: options.Encoding = None,
    device: options.Device = None,
    workers: options.Workers = None,
    ray_address: options.RayAddress = None,
) -> None:
    """Train a seed model from transcribed speech alone.

    Example: sstream seed --transcribed data/train --dev data/dev --lexicon lexicon.txt --lm lm.arpa.gz --out out
    """
    with sstream.Cluster(workers, ray_address) as cluster:
        wer = sstream.train_seed(
            transcribed=transcribed,
            dev=dev,
            lexicon=lexicon,
            lm=lm,
            lm_text=lm_text or (),
            rescore_lm=rescore_lm or (),
            config=config,
            overrides=_overrides(assignments),
            out=out,
            encoding=encoding,
            device=device,
            cluster=cluster,
        )
    _print(f"{out}/models/seed: {wer:.1f}% WER on dev")


def train(
    model: options.Model,
    *,
    corpus: Annotated[
        list[str], typer.Option("--corpus", metavar="CORPUS", help="Speech to train on; may be repeated.")
    ],
    layer: Annotated[list[str], typer.Option(metavar="NAME", help="An aligned or decoded layer for each --corpus.")],
    out: Annotated[str, typer.Option(metavar="DIR", help="The new model's folder.")],
    dev: Annotated[str | None, typer.Option(metavar="CORPUS", help="Tune the scales on this.")] = None,
    retune: Annotated[bool, typer.Option("--retune", help="Go on from MODEL's network, at a lower rate.")] = False,
    config: options.Config = None,
    assignments: options.Set = None,
    device: options.Device = None,
    workers: options.Workers = None,
    ray_address: options.RayAddress = None,
) -> None:
    """Train a network for MODEL's tree and graph, on aligned and decoded layers.

    Example: sstream train out/models/seed --corpus train --layer aligned --corpus calls --layer decoded
    --set selection.top_percent=70 --dev dev --out student
    """
    if len(corpus) != len(layer):
        raise sstream.InputError("give one --layer for each --corpus")
    data, overrides = list(zip(corpus, layer, strict=True)), _overrides(assignments)
    with sstream.Cluster(workers, ray_address) as cluster:
        wer = sstream.train_model(
            model,
            data,
            out=out,
            dev=dev,
            retune=retune,
            config=config,
            overrides=overrides,
            device=device,
            cluster=cluster,
        )
    _print(out if wer is None else f"{out}: {wer:.1f}% WER on dev")


def report(out: Annotated[str, typer.Argument(metavar="DIR", help="The --out of a finished selftrain.")]) -> None:
    """Write a run's report.html again.

    Example: sstream report out
    """
    print(sstream.write_report(out))


def config(config: options.Config = None, assignments: options.Set = None, encoding: options.Encoding = None) -> None:
    """Print every setting with its value and meaning, as YAML that --config reads.

    Example: sstream config --set search.beam=11
    """
    from sstream.recipe.changes import Changes
    from sstream.recipe.config import describe
    from sstream.recipe.families import FAMILIES

    changes = Changes.read(config, _overrides(assignments), encoding)
    settings = changes.config()
    # What is still to be chosen is printed as a comment, so that reading it back fixes nothing.
    undecided = (
        {**changes.defaults_of(lfmmi := FAMILIES["lfmmi"]), **lfmmi.fixed} if settings.criterion.kind == "auto" else {}
    )
    for key, value, meaning in describe(settings):
        line = f"{key}: {json.dumps(value)}"
        if key in undecided and key not in changes.values:
            line, meaning = f"# {line}", f"{meaning} With LF-MMI, {json.dumps(undecided[key])}."
        print(f"{line:<46} # {meaning}")


def demo(out: Out = "sstream-demo", assignments: options.Set = None, workers: options.Workers = None) -> None:
    """Run the whole recipe on speech that is synthesised on the spot.

    Example: sstream demo --out /tmp/demo
    """
    from sstream.demo.recipe import run_demo

    with sstream.Cluster(workers) as cluster:
        _print_results(run_demo(out, _overrides(assignments), cluster), out)
    print("This speech is synthetic, so these figures say nothing about real speech.")


def _overrides(assignments: list[str] | None) -> dict[str, Any]:
    from sstream.recipe.changes import parse_assignments

    return parse_assignments(assignments or [])


def _print_results(results: dict[str, Any], out: str) -> None:
    from sstream.report.summary import format_summary

    _print(
        f"\n{format_summary(results)}\nThe model is {out}/models/{results['best']}, and the report is {out}/report.html"
    )


def _print(text: str) -> None:
    from sstream.progress import speaks

    if speaks():
        print(text)
