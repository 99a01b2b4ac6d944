"""Tell from the name of a folder or table which split of a data set it holds: "train", "dev" or "test"."""

from __future__ import annotations

import os
import re
from functools import lru_cache
from pathlib import Path

SPLITS = "train", "dev", "test"

_SPLIT = re.compile(
    r"(?<![^-_.'\d])"
    r"(?:(?P<train>train(?:ing)?)|(?P<dev>dev(?:el|elopment)?|val(?:id|idation)?)|(?P<test>test(?:ing)?|eval(?:uation)?))"
    r"(?: ?(?:set|data|split))?(?![^-_.'\d])",
    re.IGNORECASE,
)


@lru_cache(maxsize=256)
def split_named(name: str) -> str | None:
    """Return the split in a name such as `TRAIN` or `dev-clean.csv`. Of several, as in `cv-valid-test`, the last."""
    return next((match.lastgroup for match in reversed(list(_SPLIT.finditer(name)))), None)


@lru_cache(maxsize=256)
def split_of_folder(folder: str, root: Path) -> str | None:
    """Return the split that is named last on the way from `root` to `folder`."""
    return next(filter(None, map(split_named, reversed(Path(os.path.relpath(folder or root, root)).parts))), None)
