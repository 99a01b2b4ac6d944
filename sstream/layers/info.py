"""What a layer records about itself in `layer.json`, as one class for each thing that a layer can hold."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, ConfigDict, PlainSerializer, ValidationError

from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.layer import Layer, Row
from shard_tools.local_copy import local_copy
from shard_tools.manifest import StoredFile
from shard_tools.storage import Place
from sstream.confidence.columns import summarize_confidences
from sstream.features.settings import FeatureSettings
from sstream.hmm.stored import load_hmm
from sstream.hmm.symbols import Symbols
from sstream.lang.lexicon import UNKNOWN
from sstream.lang.text_settings import TextSettings
from sstream.lang.unknown_words import UnknownWords
from sstream.lattice.lattice import Scales
from sstream.search.settings import SearchSettings
from sstream.settings import Settings
from sstream.tensors import Tensors


class LayerInfo(Settings):
    """A layer's metadata. Readers rely on the fields; other stored values only decide whether a rerun may continue."""

    model_config = ConfigDict(extra="allow")
    holds: ClassVar[str]

    confidences: dict[str, Literal["word", "frame"]] = {}  # noqa: RUF012
    """The names of the stored confidences, each with the unit that it has a value for."""
    cased_words: list[str] = []  # noqa: RUF012
    """The words that the vocabulary tells apart by letter case."""
    normalize: bool = True
    """Whether the words and the transcripts are normalised wherever they are compared or aligned."""
    language: str | None = None
    """The language in which numbers are then spelled out, unless a row names its own."""

    @property
    def text_settings(self) -> TextSettings:
        return TextSettings(normalize=self.normalize, language=self.language)

    @classmethod
    def of(cls, layer: Layer) -> Self:
        """Read a layer's metadata, and refuse a layer that does not hold what this class describes."""
        try:
            return cls(**layer.settings)
        except ValidationError as error:
            if error.errors()[0]["type"] != "missing":
                return cls.from_stored(layer.settings, layer.location)
            raise InputError(f"{layer.location} is a layer of kind {layer.kind!r}, which has no {cls.holds}") from None

    @classmethod
    def create(cls, corpus: Corpus, place: Place, kind: str, **values: Any) -> Layer:
        """Start a layer, or continue one that was begun with the same values."""
        return Layer.create(corpus, place, kind, cls(**values).model_dump(exclude_unset=True))


def _with_omitted(features: FeatureSettings | dict[str, Any]) -> dict[str, Any]:
    return {**FeatureSettings.when_omitted, **dict(features)}


class FeatureInfo(LayerInfo):
    holds = "features"

    features: Annotated[FeatureSettings, BeforeValidator(_with_omitted), PlainSerializer(FeatureSettings.identity)]
    cached: bool
    """Whether the features are stored. If not, the layer has only their statistics."""


class WordsInfo(LayerInfo):
    holds = "timed words"

    frame_seconds: float
    """The unit of word times and alignments."""


class AlignmentInfo(WordsInfo):
    holds = "alignments. `sstream align` gives them"

    tree: str
    symbols: StoredFile
    scales: Annotated[Scales, PlainSerializer(Scales._asdict)] = Scales()
    lattices: bool = False
    """Whether a forced alignment comes with a lattice of the other pronunciations that fit."""
    transcripts: str | None = None
    """A hash of the layer whose words were aligned, unless they were the corpus's own transcripts."""


class DecodedInfo(AlignmentInfo):
    holds = "lattices"

    graph: str
    rescoring: dict[str, str]
    """The hashes of the language models that the lattices were rescored with."""

    @property
    def search(self) -> SearchSettings:
        return SearchSettings(**{name: value for name, value in self if name in SearchSettings.model_fields})


def read_symbols(layer: Layer) -> Symbols:
    tensors = Tensors.map(local_copy(layer.location, AlignmentInfo.of(layer).symbols))
    unknown = UnknownWords.from_tensors(tensors) if "unknown_words" in tensors.info else None
    return Symbols(load_hmm(tensors), tuple(tensors.info["words"]), tensors.info.get("are_subwords", False), unknown)


def summarize_rows(layer: Layer, rows: Sequence[Row]) -> dict[str, Any]:
    """Return the figures that a shard's commit records. Those of all shards add up to the layer's."""
    words = Counter(word for row in rows for word in row.get("words") or ())
    statuses = dict(Counter(str(row["status"]) for row in rows))
    confidences = summarize_confidences(rows, LayerInfo.of(layer).confidences)
    return {"statuses": statuses, "words": words.total(), "unknown_words": words[UNKNOWN], "confidences": confidences}
