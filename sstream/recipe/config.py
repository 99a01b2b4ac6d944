"""The settings of the whole recipe: typed defaults, changed by a YAML file and by KEY=VALUE pairs."""

from __future__ import annotations

import difflib
import os
from collections.abc import Iterator, Mapping
from typing import Any

import yaml
from pydantic import Field, NonNegativeInt

from shard_tools.errors import InputError
from shard_tools.text import read_lines
from sstream.features.settings import FeatureSettings
from sstream.hmm.bootstrap import GmmSettings
from sstream.models.network import NetworkSettings
from sstream.recipe.selection import SelectionSettings
from sstream.search.settings import SearchSettings
from sstream.settings import Settings
from sstream.train.lfmmi import LfmmiSettings
from sstream.train.objectives import CriterionSettings
from sstream.train.rbm import PretrainSettings
from sstream.train.sequence import SequenceSettings
from sstream.train.settings import RuntimeSettings, TrainSettings

_FREE_KEYS = "network.options"


class CombineSettings(Settings):
    model: str | None = Field(default=None, description="A second teacher: a model's folder, or `gmm` for this run's.")
    weight: float = Field(default=0.3, gt=0, lt=1, description="Of its lattices in the union.")


class TrainStages(Settings):
    seed: TrainSettings = TrainSettings()
    initial: TrainSettings = TrainSettings()
    retune: TrainSettings = TrainSettings(epochs=2, learning_rate=5e-4)


class Config(Settings):
    seed: NonNegativeInt = Field(default=0, description="The source of all randomness.")
    rounds: NonNegativeInt = Field(
        default=1,
        description="Of labelling and training, at most: they stop when dev stops gaining. 0 is the seed alone.",
    )
    realignments: NonNegativeInt = Field(
        default=0, description="Times the seed realigns its speech and is trained anew."
    )
    retune: bool = Field(default=True, description="End by re-tuning on the transcribed speech alone.")
    oracle: bool = Field(default=True, description="Train the oracle if there is --oracle-text. A sweep turns it off.")
    features: FeatureSettings = FeatureSettings(kind="mfcc", bins=23, transform="fmllr")
    gmm: GmmSettings = GmmSettings()
    network: NetworkSettings = NetworkSettings()
    pretrain: PretrainSettings = PretrainSettings()
    criterion: CriterionSettings = CriterionSettings()
    search: SearchSettings = SearchSettings()
    selection: SelectionSettings = SelectionSettings()
    combine: CombineSettings = CombineSettings()
    train: TrainStages = TrainStages()
    sequence: SequenceSettings = SequenceSettings()
    lfmmi: LfmmiSettings = LfmmiSettings()
    runtime: RuntimeSettings = RuntimeSettings()

    def check_together(self) -> None:
        network, selection = self.network, self.selection
        two_outputs = any(stage.two_outputs for _, stage in self.train)
        if self.pretrain.data != "none" and (network.kind, network.activation, network.module) != (
            "feedforward",
            "sigmoid",
            None,
        ):
            raise InputError("pre-training needs network.kind=feedforward and network.activation=sigmoid")
        if self.criterion.kind == "nce" and (selection.soft_targets or two_outputs):
            raise InputError("the criterion nce goes with neither soft targets nor two output layers")
        halves = any(stage.schedule == "halving" for _, stage in self.train)
        if self.criterion.kind == "lfmmi" and (
            network.module or selection.soft_targets or two_outputs or halves or self.pretrain.data != "none"
        ):
            raise InputError(
                "LF-MMI goes with none of network.module, soft targets, two outputs, halving and pre-training"
            )
        if self.combine.model and (
            selection.name not in (None, "word") or selection.unit == "frame" or selection.soft_targets
        ):
            raise InputError(
                "a combination has only the confidence `word`, for words or sentences, and no soft targets"
            )


def load_config(
    path: str | os.PathLike[str] | None = None, overrides: Mapping[str, Any] | None = None, encoding: str | None = None
) -> Config:
    """Keys are nested or dotted. Whatever is not named keeps its default, also inside a group."""
    tree = Config().model_dump()
    known = dict(flatten(tree))
    for origin, changes in (path, read_yaml(path, encoding) if path else {}), ("--set", overrides or {}):
        for key, value in flatten(changes):
            if key not in known and not key.startswith(f"{_FREE_KEYS}."):
                if value is None and any(other.startswith(f"{key}.") for other in known):
                    continue  # a heading with nothing under it
                raise InputError(f"{origin}: there is no setting {key!r}. {_suggest(key, list(known))}")
            *groups, name = key.split(".")
            group = tree
            for step in groups:
                group = group.setdefault(step, {})
            group[name] = value
    try:
        config = Config.checked(tree)
    except InputError as error:
        is_set = any(str(error).startswith(key) for key, _ in flatten(overrides or {}))
        raise InputError(f"{'--set' if is_set or not path else path}: {error}") from None
    config.check_together()
    return config


def parse_assignments(pairs: list[str]) -> dict[str, Any]:
    """`KEY=VALUE` strings, the values in YAML."""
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
    """`KEY=A,B` strings."""
    try:
        return parse_assignments([pair.replace("=", "=[", 1) + "]" for pair in pairs])
    except InputError:
        raise InputError(f"--grid {' '.join(pairs)}: expected KEY=A,B, such as selection.top_percent=50,70") from None


def read_rows(path: str | os.PathLike[str], encoding: str | None) -> dict[str, Mapping[str, Any]]:
    """A YAML file with the settings of each row of a sweep under its name."""
    rows = {str(name): changes or {} for name, changes in read_yaml(path, encoding).items()}
    for name, changes in rows.items():
        if not isinstance(changes, Mapping):
            raise InputError(
                f"{path}: {name!r} has no settings. Expected lines such as `soft: {{selection.soft_targets: true}}`"
            )
    return rows


def describe(settings: Settings, prefix: str = "") -> Iterator[tuple[str, Any, str]]:
    """Each setting's dotted key, value and meaning."""
    for name, field in type(settings).model_fields.items():
        value = getattr(settings, name)
        if isinstance(value, Settings):
            yield from describe(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value, field.description or ""


def flatten(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, Mapping) and (value or f"{prefix}{key}" != _FREE_KEYS):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _suggest(key: str, known: list[str]) -> str:
    close = [other for other in known if other.startswith(f"{key}.") or other.endswith(f".{key}")]
    close = close or difflib.get_close_matches(key, known, n=1)
    return f"Did you mean {close[0]!r}?" if close else "`sstream config` lists them all"


def read_yaml(path: str | os.PathLike[str], encoding: str | None) -> Mapping[str, Any]:
    lines = list(read_lines(path, encoding, keep_indent=True))
    try:
        content = yaml.safe_load("\n".join(line.text.expandtabs(4).replace("\xa0", " ") for line in lines)) or {}
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = lines[min(mark.line, len(lines) - 1) if mark else 0]
        raise line.error(f"not valid YAML: {getattr(error, 'problem', error)}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} holds no settings: expected lines such as `seed: 1`")
    return content
