"""The layout of --help: commands are grouped by job, and the options that most people need come first."""

from typing import Any

from typer.core import TyperCommand, TyperGroup

JOBS = {
    "Prepare speech": ["pack", "segment", "survey", "subset", "info", "verify"],
    "Label speech": ["transcribe", "decode", "combine", "review", "score"],
    "Train a recogniser": ["selftrain", "report", "sweep", "config", "demo"],
    "Deploy a recogniser": ["convert"],
    "Look into a corpus, and move data in and out": ["query", "show", "export", "import"],
    "Give a recogniser words": ["lm", "lexicon", "graph"],
    "Run one stage of the recipe": ["features", "seed", "align", "rescore", "confidences", "train", "lattice"],
}
# The names of parameters. A command that is not here has few options, and shows them in one list.
USUAL_OPTIONS = {
    "selftrain": ["transcribed", "untranscribed", "dev", "lm_text", "language", "encoder", "finetune", "out"],
    "seed": ["transcribed", "dev", "lm_text", "lexicon", "out"],
    "train": ["corpus", "layer", "dev", "out"],
    "sweep": ["grid", "rows"],
    "pack": ["append", "diarize", "folder_speakers"],
    "survey": ["against"],
    "decode": ["layer", "language"],
    "transcribe": ["out", "format", "language", "diarize"],
    "export": ["layer", "format", "top_percent"],
}


class CommandsByJob(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for job, names in JOBS.items():
            with formatter.section(job):
                formatter.write_dl([(name.ljust(width), self.commands[name].short_help) for name in names])


class UsualOptionsFirst(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        if not (usual := USUAL_OPTIONS.get(ctx.command_path.partition(" ")[2])):
            super().format_options(ctx, formatter)
            return
        parameters = {each.name: each for each in self.get_params(ctx)}
        sections = {
            "Arguments": [each for each in parameters.values() if each.param_type_name == "argument"],
            "Usual options": [parameters[name] for name in usual],
        }
        shown = [each for own in sections.values() for each in own]
        sections["Further options"] = [each for each in parameters.values() if each not in shown]
        for title, own in sections.items():
            if records := [record for each in own if (record := each.get_help_record(ctx))]:
                with formatter.section(title):
                    formatter.write_dl(records)
