"""The public surface as a set of lines, so that one release's can be compared with another's."""

import dataclasses
import inspect
import json
import typing

import typer.main

import sstream
from sstream.cli.main import app
from sstream.features.frontends import FRONTENDS
from sstream.recipe.config.config import Config
from sstream.recipe.families import FAMILIES

# These take or return internal types, and no document names them.
INTERNAL = {
    "Cluster.run",
    "Cluster.using",
    "Cluster.describe_devices",
    "Source.supervised",
    "Source.open_shards",
    "Source.hmm",
}
TABLES = {"features.kind": FRONTENDS, "criterion.kind": ["auto", *FAMILIES]}


def surface():
    return sorted({*_names(), *_commands(typer.main.get_command(app), "sstream"), *_settings(Config(), "")})


def _names():
    for name in sstream.__all__:
        value = getattr(sstream, name)
        yield f"name {name}"
        if value is sstream.InputError:
            continue
        yield from _arguments(name, value)
        if not inspect.isclass(value):
            continue
        if dataclasses.is_dataclass(value):
            yield from (f"name {name}.{field.name}" for field in dataclasses.fields(value))
        for member in vars(value):
            if not member.startswith("_") and f"{name}.{member}" not in INTERNAL:
                yield f"name {name}.{member}"
                if inspect.isroutine(getattr(value, member)) and callable(getattr(value, member)):
                    yield from _arguments(f"{name}.{member}", getattr(value, member))


def _arguments(name, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        yield f"argument {name} {parameter.name}"
        if parameter.kind != parameter.KEYWORD_ONLY:
            yield f"position {name} {parameter.name} {position}"
        if parameter.default is not parameter.empty:
            yield f"default {name} {parameter.name} {parameter.default!r}"
        elif parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            yield f"required {name} {parameter.name}"


def _commands(command, name):
    yield f"command {name}"
    positional = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
    for parameter in command.params:
        spellings = [*parameter.opts, *parameter.secondary_opts]
        for spelling in [f"#{positional.index(parameter)}"] if parameter in positional else spellings:
            yield f"flag {name} {spelling}"
            yield (
                f"required {name} {spelling}"
                if parameter.required
                else f"default {name} {spelling} {parameter.default!r}"
            )
    for member, subcommand in getattr(command, "commands", {}).items():
        yield from _commands(subcommand, f"{name} {member}")


def _settings(settings, prefix):
    for name, field in type(settings).model_fields.items():
        value = getattr(settings, name)
        if hasattr(type(value), "model_fields"):
            yield from _settings(value, f"{prefix}{name}.")
            continue
        yield f"setting {prefix}{name}"
        choices = TABLES.get(f"{prefix}{name}") or _choices(field.annotation)
        yield from (f"choice {prefix}{name} {json.dumps(choice)}" for choice in choices)


def _choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return typing.get_args(annotation)
    return [choice for member in typing.get_args(annotation) for choice in _choices(member)]
