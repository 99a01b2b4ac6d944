"""Read a YAML file of settings. Unlike PyYAML, this never lets a repeated name replace the first one."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from typing import Any

import yaml

from shard_tools.errors import InputError
from shard_tools.text import Line, read_lines

MAX_SETTINGS = 100_000


def read_yaml(path: str | os.PathLike[str], encoding: str | None) -> Mapping[str, Any]:
    lines = list(read_lines(path, encoding, keep_indent=True))
    text = "\n".join(line.text.expandtabs(4).replace("\xa0", " ") for line in lines)
    try:
        _refuse_repeats(yaml.compose(text, yaml.SafeLoader), lines)
        content = yaml.safe_load(text) or {}
    except yaml.YAMLError as error:
        line = _line_at(getattr(error, "problem_mark", None), lines)
        raise line.error(f"not valid YAML: {getattr(error, 'problem', error)}") from None
    except RecursionError:
        raise InputError(f"{path} has a group that contains itself, or is nested too deeply") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} holds no settings: expected lines such as `seed: 1`")
    return content


def _refuse_repeats(root: yaml.Node | None, lines: list[Line]) -> None:
    """Raise InputError if a group or a setting is named twice, whether nested or as a dotted key."""
    seen: dict[str, Line] = {}
    for name, key in _keys(root):
        line = _line_at(key.start_mark, lines)
        if name in seen:
            raise line.error(f"{name!r} is already on line {seen[name].number}: keep one, with all that it should hold")
        seen[name] = line
        if len(seen) > MAX_SETTINGS:
            raise line.error(f"past the limit of {MAX_SETTINGS:,} settings")


def _keys(node: yaml.Node | None, prefix: str = "") -> Iterator[tuple[str, yaml.Node]]:
    """Yield the dotted name and the node of every key below `node`."""
    for number, (key, value) in enumerate(node.value if isinstance(node, yaml.MappingNode) else ()):
        name = f"{prefix}<<{number}" if key.value == "<<" else f"{prefix}{key.value}"  # YAML's merge key may repeat
        yield name, key
        yield from _keys(value, f"{name}.")


def _line_at(mark: Any, lines: list[Line]) -> Line:
    return lines[min(mark.line, len(lines) - 1) if mark else 0]
