"""A model in the format of transformers, with any graph and language models that sstream has added to it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from sstream.lang.text_settings import TextSettings
from sstream.models.model import Model, Part
from sstream.runner.runtime import NumberType
from sstream.settings import Settings

# The format has these entries for every model. They are part of the fingerprint, so they never change.
_NO_FEATURES = {"kind": "fbank", "bins": 40, "pitch": False, "deltas": False, "transform": "none", "splice": 4}
_NO_FEATURES |= {"passes": 2, "sample_rate": None, "dither": 1.0}


class Origin(Settings):
    """Where a pretrained model came from, and the language that it is to decode."""

    when_omitted: ClassVar[Mapping[str, Any]] = {
        "revision": None,
        "language": None,
        "finetuned": False,
        "float32": False,
    }

    name: str
    revision: str | None = None
    language: str | None = None
    finetuned: bool = False
    float32: bool = False
    """Whether it decodes in float32, as transformers does, and not in int8."""


@dataclass(frozen=True, kw_only=True)
class PretrainedModel(Model):
    """Beside any parts, its `files` has the files of a transformers model, under their own names."""

    origin: Origin

    def in_float32(self, float32: bool = True) -> Self:
        """Return a model that decodes in float32, or else in int8."""
        return replace(self, origin=self.origin.changed(float32=float32))

    def in_language(self, language: str | None) -> Self:
        return replace(self, origin=self.origin.changed(language=language))

    @property
    def number_type(self) -> NumberType:
        return "float32" if self.origin.float32 else "int8"

    @property
    def format_version(self) -> int:
        return 2

    def own_settings(self, dump: Callable[[Settings], dict[str, Any]]) -> dict[str, Any]:
        return {
            "features": _NO_FEATURES,
            "bfloat16": False,
            "recogniser": self.recogniser,
            "pretrained": dump(self.origin),
        }

    def advice_for(self, part: Part[Any]) -> str:
        return "To get lattices from a CTC model, run `sstream import hf` with --lm"

    @property
    def provenance(self) -> dict[str, Any]:
        return super().provenance | {"pretrained": self.origin.identity()}

    @property
    def text_settings(self) -> TextSettings:
        return super().text_settings.changed(language=self.origin.language)
