"""A model in the format of transformers, with any graph and language models that sstream has added to it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from sstream.lang.text_settings import TextSettings
from sstream.models.model import Model, Part
from sstream.runner.runtime import Precision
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
        "precision": "int8",
    }

    name: str
    revision: str | None = None
    language: str | None = None
    finetuned: bool = False
    precision: Precision = "auto"
    """The number type that it decodes in. `auto` is the fastest one on the device that costs no accuracy."""

    @classmethod
    def from_stored(cls, values: dict[str, Any], file: object) -> Self:
        """A stored model may have `float32` in place of `precision`."""
        others = {name: value for name, value in values.items() if name != "float32"}
        return super().from_stored(others | ({"precision": "float32"} if values.get("float32") else {}), file)

    def identity(self) -> dict[str, Any]:
        values = super().identity()
        if self.precision == "float32":  # It is spelled as in the layers that exist, so that they can be finished.
            del values["precision"]
            values["float32"] = True
        return values


@dataclass(frozen=True, kw_only=True)
class PretrainedModel(Model):
    """Beside any parts, its `files` has the files of a transformers model, under their own names."""

    origin: Origin

    def in_precision(self, precision: str | None) -> Self:
        """Return a model that decodes in this precision. None leaves it as it is."""
        return replace(self, origin=self.origin.changed(precision=precision))

    def in_language(self, language: str | None) -> Self:
        return replace(self, origin=self.origin.changed(language=language))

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
