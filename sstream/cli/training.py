"""Commands that train."""

import json
from typing import Annotated, Any

import typer

import sstream
from sstream.cli import options
from sstream.cli.options import argument, option

Transcribed = Annotated[str, option("CORPUS", "Speech with transcripts: a packed corpus, or a source to pack.")]
Dev = Annotated[str | None, option("CORPUS", "Transcribed speech for tuning; by default some speech is held out.")]
Lexicon = Annotated[str | None, option("FILE", "Lines of WORD PHONE...; by default the phones are letters.")]
Lm = Annotated[str | None, option("ARPA", "The graph's language model; by default one is trained on the transcripts.")]
LmText = Annotated[list[str] | None, option("FILE", "More text on which to train the default language model.")]
WordsFrom = Annotated[list[str] | None, option("FILE", "Add the words of this text that --lexicon or --lm lacks.")]
Encoder = Annotated[str | None, option("hf:NAME", "Take the features from this pretrained model's frozen encoder.")]
Out = Annotated[str, option("DIR", "The folder for models, results and finished stages.")]


def selftrain(
    *,
    transcribed: Annotated[
        str | None, option("CORPUS", "Speech with transcripts; optional with a pretrained model.")
    ] = None,
    untranscribed: Annotated[str | None, option("CORPUS", "Defaults to audio without text in --transcribed.")] = None,
    dev: Dev = None,
    test: Annotated[str | None, option("CORPUS", "Transcribed speech that is only scored.")] = None,
    teacher: Annotated[list[str] | None, option("MODEL", "Label with this model, such as hf:NAME; repeatable.")] = None,
    finetune: Annotated[str | None, option("hf:NAME", "Train this pretrained recogniser or encoder itself.")] = None,
    encoder: Encoder = None,
    old_domain: Annotated[
        str | None, option("CORPUS", "Speech that the model of --finetune is to stay good at.")
    ] = None,
    portable: Annotated[bool, typer.Option("--portable", help="Train a model that sherpa-onnx can run.")] = False,
    language: options.Language = None,
    normalize: options.Normalize = True,
    lexicon: Lexicon = None,
    lm: Lm = None,
    lm_text: LmText = None,
    rescore_lm: options.RescoreLm = None,
    words_from: WordsFrom = None,
    oracle_text: Annotated[str | None, option("FILE", "The true text of --untranscribed, for the oracle only.")] = None,
    config: options.Config = None,
    overrides: options.Set = None,
    out: Out,
    overwrite: options.Overwrite = False,
    encoding: options.Encoding = None,
    device: options.Device = None,
    workers: options.Workers = None,
    ray_address: options.RayAddress = None,
    cpus: options.Cpus = 1,
    gpus: options.Gpus = 0,
    train_workers: options.TrainWorkers = 0,
) -> None:
    """Train a better recogniser from untranscribed speech, and tell how much better. A rerun continues.

    Example: sstream selftrain --transcribed data/train --untranscribed data/calls --dev data/dev
    --lexicon lexicon.txt --lm lm.arpa.gz --out out
    """
    with sstream.Cluster(workers, ray_address, cpus=cpus, gpus=gpus, train_workers=train_workers) as cluster:
        results = sstream.selftrain(
            transcribed=transcribed,
            untranscribed=untranscribed,
            dev=dev,
            test=test,
            teacher=teacher or (),
            finetune=finetune,
            old_domain=old_domain,
            portable=portable,
            encoder=encoder,
            language=language,
            normalize=normalize,
            lexicon=lexicon,
            lm=lm,
            lm_text=lm_text or (),
            rescore_lm=rescore_lm or (),
            words_from=words_from or (),
            oracle_text=oracle_text,
            config=config,
            overrides=_overrides(overrides),
            out=out,
            overwrite=overwrite,
            encoding=encoding,
            device=device,
            cluster=cluster,
        )
    _print_results(results, out)


def sweep(
    out: Annotated[str, argument("DIR", "The --out of a finished selftrain.")],
    grid: Annotated[list[str] | None, option("KEY=A,B,...", "Values to try; repeatable. Seeds are averaged.")] = None,
    rows: Annotated[str | None, option("YAML", "A file that maps the name of each row to its settings.")] = None,
    as_json: options.Json = False,
    encoding: options.Encoding = None,
    device: options.Device = None,
    workers: options.Workers = None,
    ray_address: options.RayAddress = None,
    cpus: options.Cpus = 1,
    gpus: options.Gpus = 0,
    train_workers: options.TrainWorkers = 0,
) -> None:
    """Repeat a run under a grid of settings, and print one table. Selections share one decoded layer.

    Example: sstream sweep out --grid selection.unit=sentence,word,frame --grid selection.top_percent=50,70
    """
    from sstream.recipe.changes import parse_grid, read_rows
    from sstream.report.summary import format_sweep

    points = parse_grid(grid or [])
    named = None if rows is None else read_rows(rows, encoding)
    with sstream.Cluster(workers, ray_address, cpus=cpus, gpus=gpus, train_workers=train_workers) as cluster:
        table = sstream.sweep(out, grid=points, rows=named, device=device, cluster=cluster)
    _print(json.dumps(table, indent=1) if as_json else format_sweep(table))


def seed(
    *,
    transcribed: Transcribed,
    dev: Dev = None,
    encoder: Encoder = None,
    language: options.Language = None,
    normalize: options.Normalize = True,
    lexicon: Lexicon = None,
    lm: Lm = None,
    lm_text: LmText = None,
    rescore_lm: options.RescoreLm = None,
    words_from: WordsFrom = None,
    config: options.Config = None,
    overrides: options.Set = None,
    out: Out,
    overwrite: options.Overwrite = False,
    encoding: options.Encoding = None,
    device: options.Device = None,
    workers: options.Workers = None,
    ray_address: options.RayAddress = None,
    cpus: options.Cpus = 1,
    gpus: options.Gpus = 0,
    train_workers: options.TrainWorkers = 0,
) -> None:
    """Train a seed model from transcribed speech alone.

    Example: sstream seed --transcribed data/train --dev data/dev --lexicon lexicon.txt --lm lm.arpa.gz --out out
    """
    with sstream.Cluster(workers, ray_address, cpus=cpus, gpus=gpus, train_workers=train_workers) as cluster:
        wer = sstream.train_seed(
            transcribed=transcribed,
            dev=dev,
            encoder=encoder,
            language=language,
            normalize=normalize,
            lexicon=lexicon,
            lm=lm,
            lm_text=lm_text or (),
            rescore_lm=rescore_lm or (),
            words_from=words_from or (),
            config=config,
            overrides=_overrides(overrides),
            out=out,
            overwrite=overwrite,
            encoding=encoding,
            device=device,
            cluster=cluster,
        )
    _print(f"{out}/models/seed: {wer:.1f}% WER on dev")


def train(
    model: options.Model,
    *,
    corpus: Annotated[list[str], option("CORPUS", "Speech to train on; may be repeated.", "--corpus")],
    layer: Annotated[list[str], option("NAME", "An aligned or decoded layer for each --corpus.")],
    out: Annotated[str, option("DIR", "The new model's folder.")],
    dev: Annotated[str | None, option("CORPUS", "Tune the scales on this transcribed speech.")] = None,
    retune: Annotated[bool, typer.Option("--retune", help="Fine-tune MODEL's network, at a lower rate.")] = False,
    config: options.Config = None,
    assignments: options.Set = None,
    overwrite: options.Overwrite = False,
    device: options.Device = None,
    workers: options.Workers = None,
    ray_address: options.RayAddress = None,
    cpus: options.Cpus = 1,
    gpus: options.Gpus = 0,
    train_workers: options.TrainWorkers = 0,
) -> None:
    """Train a network for MODEL's tree and graph, on aligned and decoded layers.

    Example: sstream train out/models/seed --corpus train --layer aligned --corpus calls --layer decoded
    --set selection.top_percent=70 --dev dev --out student
    """
    if len(corpus) != len(layer):
        raise sstream.InputError("give one --layer for each --corpus")
    data, overrides = list(zip(corpus, layer, strict=True)), _overrides(assignments)
    with sstream.Cluster(workers, ray_address, cpus=cpus, gpus=gpus, train_workers=train_workers) as cluster:
        settings: dict[str, Any] = {"retune": retune, "config": config, "overrides": overrides, "device": device}
        wer = sstream.train_model(model, data, out=out, dev=dev, overwrite=overwrite, cluster=cluster, **settings)
    _print(out if wer is None else f"{out}: {wer:.1f}% WER on dev")


def report(out: Annotated[str, argument("DIR", "The --out of a finished selftrain.")]) -> None:
    """Write a run's report again.

    Example: sstream report out
    """
    print(sstream.write_report(out))


def config(config: options.Config = None, assignments: options.Set = None, encoding: options.Encoding = None) -> None:
    """Print every setting with its value and meaning, as YAML that --config reads.

    Example: sstream config --set search.beam=11
    """
    from sstream.recipe.changes import Changes
    from sstream.recipe.config.config import describe
    from sstream.recipe.families import USUAL_FAMILY

    changes = Changes.read(config, _overrides(assignments), encoding)
    settings = changes.config()
    # A setting whose default depends on the criterion is printed as a comment, so that reading it back does not fix it.
    undecided = {**changes.defaults_of(USUAL_FAMILY), **USUAL_FAMILY.fixed} if settings.criterion.kind == "auto" else {}
    for key, value, meaning in describe(settings):
        line = f"{key}: {json.dumps(value)}"
        if key in undecided and key not in changes.values:
            line, meaning = f"# {line}", f"{meaning} With {USUAL_FAMILY.title}, {json.dumps(undecided[key])}."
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

    _print(f"\n{format_summary(results)}")
    _print(f"The model is {out}/models/{results['best']}, and the report is {out}/report.html")


def _print(text: str) -> None:
    """Print on the main rank only."""
    from sstream.progress import speaks

    if speaks():
        print(text)
