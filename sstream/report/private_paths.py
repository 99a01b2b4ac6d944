"""Take the folders of the user's machine out of a run's results, since a report is made to be passed on."""

from __future__ import annotations

import re
from typing import Any

_ROOT = r"(?:/|\\\\|[A-Za-z]:[/\\]|\w+://)"
_FOLDERS_OF_PATH = re.compile(rf"\A{_ROOT}.*[/\\](?=.)")
_FOLDERS_IN_LIST = re.compile(rf"(?:(?<=\()|(?<=, )){_ROOT}[^,]*[/\\]")
_ENCODED = "audio"


def without_folders(value: Any) -> Any:
    """Return JSON data in which each absolute path or URL is cut to its last name. An utterance's id may be one."""
    match value:
        case str():
            return _FOLDERS_IN_LIST.sub("", _FOLDERS_OF_PATH.sub("", value))
        case dict():
            return {key: item if key == _ENCODED else without_folders(item) for key, item in value.items()}
        case list():
            return [without_folders(item) for item in value]
    return value
