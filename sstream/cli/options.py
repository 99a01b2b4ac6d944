"""Arguments and options that several commands share."""

import re
from pathlib import PurePath
from typing import Annotated, Any

import typer

import sstream


def argument(metavar: str, help: str) -> Any:
    return typer.Argument(help=help, metavar=metavar)


def option(metavar: str, help: str, *names: str, **limits: Any) -> Any:
    """Declare an option that takes a value. Without `names`, it is named after its parameter."""
    return typer.Option(*names, metavar=metavar, help=help, **limits)


def named_layers(arguments: list[str] | None) -> dict[str, str]:
    """Return the layers of `--layer [NAME=]PATH` by name."""
    layers: dict[str, str] = {}
    for text in arguments or ():
        match = re.fullmatch(r"(\w+)=(.+)", text)
        name, place = match.groups() if match else (PurePath(text.partition("?")[0]).name, text)
        if layers.setdefault(name, place) != place:
            raise sstream.InputError(f"two layers have the name {name}: give each its own, as in --layer NAME=PATH")
    return layers


Corpus = Annotated[str, argument("CORPUS", "A packed corpus: a path or URL.")]
Model = Annotated[str, argument("MODEL", "A model folder, such as out/models/final.")]
Recogniser = Annotated[str, argument("MODEL", "A model folder, a transformers folder, or hf:NAME[@REVISION].")]
Language = Annotated[str | None, option("CODE", "The language, such as en, for numbers and for pretrained models.")]
_PRECISION_HELP = (
    "float32, bfloat16, float16 or int8; by default the fastest that costs a pretrained model no accuracy."
)
Precision = Annotated[str | None, option("TYPE", _PRECISION_HELP)]
Float32 = Annotated[bool, typer.Option("--float32", help="Short for --precision float32.")]
DecodingDevice = Annotated[str, option("auto|cpu|cuda", "Where the network runs. auto takes any GPU that there is.")]
Normalize = Annotated[bool, typer.Option(help="Drop punctuation and tags from text, and spell out its numbers.")]
Layer = Annotated[str, option("NAME", "A layer's name in the corpus, or a path or URL with a slash.")]
_OTHER_LAYERS_HELP = "A layer that is stored outside the corpus, by default under its folder's name; may be repeated."
OtherLayers = Annotated[list[str] | None, option("[NAME=]PATH", _OTHER_LAYERS_HELP, "--layer")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
OVERWRITE_HELP = "Replace files that exist. Inputs and the files of a corpus, layer or model are never replaced."
Overwrite = Annotated[bool, typer.Option("--overwrite", help=OVERWRITE_HELP)]
_MIX_HELP = "Mix the channels even if they are the two sides of a call."
MixChannels = Annotated[bool, typer.Option("--mix-channels", help=_MIX_HELP)]
Diarize = Annotated[bool, typer.Option("--diarize", help="Find who speaks when, and cut the audio at the turns.")]
_TRACK_HELP = "Use this sound track of a video: its number, counted from 0, or its language."
Track = Annotated[str | None, option("N|LANGUAGE", _TRACK_HELP)]
LineWidth = Annotated[int | None, option("N", "The most characters in a line of subtitles; by default 42.")]
CueSeconds = Annotated[float | None, option("S", "The longest that a cue of subtitles lasts; by default 7 seconds.")]
Encoding = Annotated[str | None, option("NAME", "The encoding of text files that are not Unicode, such as cp1252.")]

Workers = Annotated[int | None, option("N", "How many Ray actors; by default all that fit. 0 means no Ray.", min=0)]
RayAddress = Annotated[str | None, option("ADDRESS", "Join this Ray cluster instead of starting a local one.")]
Cpus = Annotated[float, option("N", "The number of CPUs for each actor.")]
Gpus = Annotated[
    float, option("N", "The GPUs for each actor that runs a network; by default one. A fraction shares one.")
]
TrainWorkers = Annotated[int, option("N", "Train on this many Ray actors; with 0, in this process.", min=0)]
Device = Annotated[str | None, option("auto|cpu|cuda", "The device to train on; by default a GPU if there is one.")]

Config = Annotated[str | None, option("YAML", "A file with the settings that differ from the defaults.")]
Set = Annotated[list[str] | None, option("KEY=VALUE", "Change one setting; see `sstream config`.", "--set")]

RescoreLm = Annotated[list[str] | None, option("FILE", "Rescore with this ARPA or neural model; repeat to use both.")]
