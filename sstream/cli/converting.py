"""The command that writes a model for another runtime."""

from typing import Annotated

import typer

import sstream
from sstream.cli import options
from sstream.cli.options import argument, option

_FORMAT_HELP = "sherpa-onnx for a CTC model or one from selftrain --portable, and faster-whisper for Whisper."
_DEV_HELP = "Transcribed speech on which the result is scored; by default the dev speech of the model's run."


def convert(
    model: options.Recogniser,
    out: Annotated[str, argument("OUT", "The folder to write.")],
    format: Annotated[str, option("NAME", _FORMAT_HELP)],
    dev: Annotated[str | None, option("CORPUS", _DEV_HELP)] = None,
    int8: Annotated[bool, typer.Option("--int8", help="Also make and score a variant with 8-bit weights.")] = False,
    language: options.Language = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a model for a runtime that needs neither sstream nor torch.

    The folder has a model card, and a program example.py that prints the text of audio files.

    Example: sstream convert out/models/final deployed --format sherpa-onnx --int8
    """
    rates = sstream.convert(model, out, format=format, dev=dev, int8=int8, language=language, overwrite=overwrite)
    for name, wer in rates.items():
        print(f"{wer:5.1f}% WER on dev in {name if name == 'sstream' else f'{format}, {name}'}")
    print(f"To run the model: python {out}/example.py {'[--int8] ' if int8 else ''}AUDIO...")
