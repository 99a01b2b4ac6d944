"""The entry point. It holds the table of commands, and prints each error as one line."""

import io
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

import sstream
from shard_tools.errors import InputError
from sstream.cli import (
    confidences,
    converting,
    corpora,
    curating,
    exporting,
    kaldi,
    language,
    packing,
    querying,
    recognition,
    training,
)
from sstream.cli.help import CommandsByJob, UsualOptionsFirst

SUMMARY = """Turn a little transcribed speech and much untranscribed speech into a better recogniser.

Example: sstream selftrain --transcribed recordings --out out
"""
COMMANDS = (
    training.selftrain,
    training.sweep,
    training.demo,
    packing.pack,
    recognition.segment,
    packing.subset,
    querying.query,
    curating.survey,
    curating.review,
    corpora.features,
    corpora.info,
    corpora.verify,
    recognition.decode,
    recognition.rescore,
    recognition.align,
    confidences.confidences,
    confidences.combine,
    confidences.show,
    recognition.transcribe,
    corpora.score,
    exporting.export,
    converting.convert,
    language.lm,
    language.lexicon,
    language.graph,
    training.seed,
    training.train,
    training.report,
    training.config,
)
_IMPORT_HELP = "Import a pretrained model, a Kaldi system, corrections, or what another recogniser decoded or aligned."
GROUPS = {
    "lattice": ("Make Kaldi lattices, or read words from them.", kaldi.decode, kaldi.ctm),
    "import": (
        _IMPORT_HELP,
        recognition.hf,
        kaldi.model,
        kaldi.lattices,
        kaldi.alignments,
        corpora.ctm,
        curating.corrections,
    ),
}


def _group(*commands: Any, help: str, layout: type[TyperGroup] | None = None) -> typer.Typer:
    group = typer.Typer(
        cls=layout,
        help=help,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for command in commands:
        group.command(cls=UsualOptionsFirst, short_help=command.__doc__.split(".")[0] + ".")(command)
    return group


app = _group(*COMMANDS, help=SUMMARY, layout=CommandsByJob)
for name, (summary, *members) in GROUPS.items():
    example = (members[0].__doc__ or "").split("\n\n")[-1].strip()
    app.add_typer(_group(*members, help=f"{summary}\n\n{example}"), name=name, short_help=str(summary))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(sstream.__version__)
        raise typer.Exit


@app.callback(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """Declare the options that come before a command."""


def main(arguments: list[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="sstream")
    except (InputError, OSError) as error:
        sys.exit(f"sstream: {error}")
