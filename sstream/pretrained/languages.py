"""Find a model's own code for the language that the user names."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

import langcodes

from shard_tools.errors import InputError
from sstream.progress import some

_SCRIPTS = {"Latn": "LATIN", "Cyrl": "CYRILLIC", "Grek": "GREEK"}


def match_language(model: str, wanted: str, known: Sequence[str]) -> str:
    """Return the one of the `known` codes that means `wanted`. So `fr`, `FRA` and `fra-CA` all find `fra` or `fr`.

    A code that names a script or a dialect, such as `srp-script_latin`, is found only in full.
    """
    by_parts = {_parts(code): code for code in known}
    if code := by_parts.get(_parts(wanted)) or by_parts.get(_parts(wanted)[:1]):
        return code
    same = [code for code in known if _language(code) == _language(wanted)]
    if len(plain := [code for code in same if len(_parts(code)) == 1]) == 1:
        return plain[0]
    if same:
        raise InputError(f"{model} needs a fuller code for the language {wanted!r}: give one of {some(same, 20)}")
    raise InputError(f"{model} does not have the language {wanted!r}. It has {some(list(known), 120)}")


def has_language(wanted: str, known: Sequence[str]) -> bool:
    """Tell whether any of the `known` codes is for that language, in whichever script or dialect."""
    return any(_language(code) == _language(wanted) for code in known)


def _parts(code: str) -> tuple[str, ...]:
    return tuple(re.split("[-_]", code.lower()))


def _language(code: str) -> str:
    """Return the standard code of the language alone. A macrolanguage's main member, such as `cmn`, gets its code."""
    primary = _parts(code)[0]
    return langcodes.standardize_tag(primary, macro=True) if langcodes.tag_is_valid(primary) else primary


def is_in_another_script(words: Sequence[str], language: str) -> bool:
    """Tell whether most letters belong to one of Europe's scripts, and the language is written in another of them."""
    own = langcodes.Language.get(language).maximize().script if langcodes.tag_is_valid(language) else None
    if own not in _SCRIPTS:
        return False
    scripts = [unicodedata.name(letter, "").partition(" ")[0] for letter in "".join(words) if letter.isalpha()]
    return 2 * sum(script != _SCRIPTS[own] and script in _SCRIPTS.values() for script in scripts) > len(scripts)
