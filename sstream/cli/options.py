"""Arguments and options that several commands share."""

from typing import Annotated

import typer

Corpus = Annotated[str, typer.Argument(metavar="CORPUS", help="A packed corpus: a path or URL.")]
Model = Annotated[str, typer.Argument(metavar="MODEL", help="A model folder, such as out/models/final.")]
Layer = Annotated[str, typer.Option(metavar="NAME", help="A name inside the corpus, or a path or URL with a slash.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Encoding = Annotated[
    str | None, typer.Option(metavar="NAME", help="Of text files that are not Unicode, such as cp1252.")
]

Workers = Annotated[
    int | None, typer.Option(min=0, metavar="N", help="Ray actors; by default as many as fit. 0 works without Ray.")
]
RayAddress = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Join this Ray cluster, not an embedded one.")]
Cpus = Annotated[float, typer.Option(metavar="N", help="CPUs for each actor.")]
Gpus = Annotated[float, typer.Option(metavar="N", help="GPUs for each actor; fractions share one.")]
Device = Annotated[str | None, typer.Option(metavar="NAME", help="To train on: cpu, cuda; by default a GPU if any.")]

Config = Annotated[str | None, typer.Option(metavar="YAML", help="Settings that differ from the defaults.")]
Set = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="One setting; see `sstream config`.")]

RescoreLm = Annotated[
    list[str] | None,
    typer.Option(metavar="FILE", help="Rescore with this ARPA or neural model; repeat for one of each."),
]
