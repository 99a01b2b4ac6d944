"""The settings that a user changes, in a YAML file or as KEY=VALUE pairs, and the `Config` that they lead to."""

from __future__ import annotations

import difflib
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fnmatch import fnmatch
from typing import Any

import yaml

from shard_tools.errors import InputError
from sstream.features.frontends import frontend_for
from sstream.progress import note, some
from sstream.recipe.config.config import Config
from sstream.recipe.config.yaml_file import read_yaml
from sstream.recipe.families import FAMILIES, automatic_criterion, family_of
from sstream.recipe.family import Family

_FREE_KEYS = "network.options"


@dataclass(frozen=True)
class Changes:
    """The settings that a user changed, under dotted keys. All others keep their defaults, also inside a group."""

    values: dict[str, Any]

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str] | None,
        overrides: Mapping[str, Any] | None,
        encoding: str | None = None,
        is_complete: bool = True,
    ) -> Changes:
        """Read and validate the YAML file at `path`, then apply `overrides`. Keys can be nested or dotted.

        Unless the settings are complete, a family may yet get from an option what it needs, so it does not check them.
        """
        values, known = {}, list(_defaults())
        for origin, given in (path, read_yaml(path, encoding) if path else {}), ("--set", overrides or {}):
            for key, value in flatten(given):
                if key in known or key.startswith(f"{_FREE_KEYS}."):
                    values[key] = value
                elif value is not None or not any(other.startswith(f"{key}.") for other in known):  # no bare heading
                    raise InputError(f"{origin}: there is no setting {key!r}. {_suggest(key, known)}")
        try:
            config = cls(values).config()
            family, _ = family_of(config), frontend_for(config.features)
        except InputError as error:
            is_set = any(str(error).startswith(key) for key, _ in flatten(overrides or {}))
            raise InputError(f"{'--set' if is_set or not path else path}: {error}") from None
        config.check_together()
        if is_complete:
            family.check(config)
        return cls(values)

    def config(self, criterion: str | None = None) -> Config:
        """Apply the changes to the defaults of the family. `criterion` takes the place of `criterion.kind=auto`."""
        values = self.values
        if criterion and values.get("criterion.kind", "auto") == "auto":
            values = values | {"criterion.kind": criterion}
        if family := FAMILIES.get(str(values.get("criterion.kind"))):
            values = {**self.defaults_of(family), **values, **family.fixed}
        tree = Config().model_dump()
        for key, value in values.items():
            *groups, name = key.split(".")
            group = tree
            for step in groups:
                group = group.setdefault(step, {})
            group[name] = value
        return Config.checked(tree)

    def for_letters(self) -> Changes:
        """Add pitch to the default features, or to an encoder's. Without a lexicon, the language may have tones."""
        is_chosen = any(key.startswith("features.") and key != "features.sample_rate" for key in self.values)
        has_encoder = self.values.get("features.encoder") is not None
        return self if is_chosen and not has_encoder else Changes({"features.pitch": True} | self.values)

    def choose_criterion(self, transcribed_words: int) -> tuple[str, str]:
        """Return the value of `criterion.kind` to train with, and the reason for it."""
        config = self.config()
        if config.finetune.model is not None:
            return config.criterion.kind, f"--finetune names {config.finetune.model}"
        if config.criterion.kind != "auto":
            return config.criterion.kind, f"criterion.kind is {config.criterion.kind}"
        return automatic_criterion(config, sorted(self._altered("sequence.")), transcribed_words)

    def announce(self, criterion: str, reason: str) -> Config:
        """Tell the user which family is trained and why, and which of their settings it ignores."""
        config = self.config(criterion)
        note(f"The networks are trained by {FAMILIES[config.criterion.kind].title}, because {reason}")
        self.report_unused(config)
        return config

    def report_unused(self, config: Config) -> None:
        """Tell the user which of the changed settings have no effect with the chosen family."""
        family = FAMILIES[config.criterion.kind]
        patterns = [*family.unused, *(key for key, value in family.fixed.items() if self.values.get(key) != value)]
        if unused := [key for key in self.values if any(fnmatch(key, pattern) for pattern in patterns)]:
            note(f"These settings have no effect with {family.title}, so they are ignored: {some(unused, 10)}")

    def defaults_of(self, family: Family[Any]) -> dict[str, Any]:
        """Return a family's defaults. Its selection defaults apply only if the user left the selection alone."""
        selects = self._altered("selection.", "combine.") - {"selection.transcribed_repeats"}
        full = family.full_finetuning if self.values.get("finetune.method") == "full" else {}
        return {**family.defaults, **full, **({} if selects else family.selection)}

    def _altered(self, *groups: str) -> set[str]:
        """Return the keys in these groups whose values differ from the defaults."""
        defaults = _defaults()
        return {key for key, value in self.values.items() if key.startswith(groups) and value != defaults[key]}


def parse_assignments(pairs: list[str]) -> dict[str, Any]:
    """Parse `KEY=VALUE` strings, whose values are YAML."""
    result = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        try:
            if not equals:
                raise ValueError
            result[key.strip()] = yaml.safe_load(value)
        except (ValueError, yaml.YAMLError):
            raise InputError(f"--set {pair}: expected KEY=VALUE, such as search.beam=11") from None
    return result


def parse_grid(pairs: list[str]) -> dict[str, list[Any]]:
    """Parse `KEY=A,B` strings into a list of values for each key."""
    try:
        return parse_assignments([pair.replace("=", "=[", 1) + "]" for pair in pairs])
    except InputError:
        raise InputError(f"--grid {' '.join(pairs)}: expected KEY=A,B, such as selection.top_percent=50,70") from None


def read_rows(path: str | os.PathLike[str], encoding: str | None) -> dict[str, Mapping[str, Any]]:
    """Read a YAML file that maps the name of each row of a sweep to its settings."""
    rows = {str(name): changes or {} for name, changes in read_yaml(path, encoding).items()}
    for name, changes in rows.items():
        if not isinstance(changes, Mapping):
            example = "`soft: {selection.soft_targets: true}`"
            raise InputError(f"{path}: {name!r} has no settings. Expected lines such as {example}")
    return rows


def flatten(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the leaves of nested settings under dotted keys."""
    for key, value in tree.items():
        if isinstance(value, Mapping) and (value or f"{prefix}{key}" != _FREE_KEYS):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _defaults() -> dict[str, Any]:
    return dict(flatten(Config().model_dump()))


def _suggest(key: str, known: list[str]) -> str:
    close = [other for other in known if other.startswith(f"{key}.") or other.endswith(f".{key}")]
    close = close or difflib.get_close_matches(key, known, n=1)
    return f"Did you mean {close[0]!r}?" if close else "`sstream config` lists them all"
