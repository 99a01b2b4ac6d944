"""A recogniser, as a folder that is enough to decode."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Self, TypeVar, overload

import numpy as np

from shard_tools.errors import InputError
from shard_tools.local_copy import local_copy
from shard_tools.manifest import Format, StoredFile, fingerprint
from shard_tools.storage import LocalPath, Location, Place, locate
from sstream.confidence.homophones import homophone_ids
from sstream.features.settings import FeatureSettings
from sstream.hmm.symbols import Symbols
from sstream.lang.lexicon import Lexicon
from sstream.lang.normalizer import Normalizer
from sstream.lang.text_settings import TextSettings, Verbatim
from sstream.lattice.lattice import Scales
from sstream.lattice.word_alignment import Boundaries
from sstream.models import parts
from sstream.search.settings import SearchSettings
from sstream.settings import Settings
from sstream.tensors import Tensors

if TYPE_CHECKING:
    from sstream.models.inference import Scorer
    from sstream.models.network import Network

# Version 2 adds pretrained models, encoders and subwords. Other models are still written as version 1.
FORMAT = Format("model", 2)
_LM_HINT = "Rescoring needs the graph's language model: import it with --lm"

_PRETRAINED_HINT = (
    "A pretrained model decodes and teaches, but does not align or train. "
    "To get lattices from a CTC model, run `sstream import hf` with --lm"
)

Value = TypeVar("Value")


class Pretrained(Settings):
    """Where a pretrained model came from, and the language that it is to decode."""

    name: str
    revision: str | None = None
    language: str | None = None
    finetuned: bool = False
    float32: bool = False
    """Whether it decodes in float32, as transformers does, and not in int8."""


class PartFile(NamedTuple):
    folder: Location
    file: StoredFile


class NewPart(NamedTuple):
    """The content of a part that is not written yet."""

    name: str
    tensors: Tensors


@dataclass(eq=False)
class Part(Generic[Value]):
    """One file of a model. `Model.graph` names the part, and `model.graph` loads its value on first use.

    `hint` tells a user how to get a model that has the part.
    """

    name: str
    store: Callable[[Value], Tensors]
    load: Callable[[Tensors], Value]
    hint: str = ""

    def of(self, value: Value) -> NewPart:
        """Serialise `value` as this part, ready for `Model.with_parts`."""
        return NewPart(self.name, self.store(value))

    def __set_name__(self, owner: type, attribute: str) -> None:
        self._attribute = attribute

    @overload
    def __get__(self, model: None, owner: type) -> Self: ...
    @overload
    def __get__(self, model: Model, owner: type) -> Value: ...
    def __get__(self, model: Model | None, owner: type) -> Self | Value:
        return self if model is None else vars(model).setdefault(self._attribute, self.load(model.tensors(self)))


@dataclass(frozen=True)
class Model:
    """A handle on a model's folder: `model.json`, and a safetensors file for each part.

    `recogniser` names the entry of `RECOGNISERS` that decodes with it. With `bfloat16`, the network runs in that
    precision on processors that have it.

    >>> model = Model.open("out/models/final")
    >>> if model.has(Model.graph):
    ...     print(model.graph.words)
    """

    features: FeatureSettings = field(default_factory=FeatureSettings)
    search: SearchSettings = field(default_factory=SearchSettings)
    scales: Scales = Scales()
    bfloat16: bool = False
    files: dict[str, PartFile] = field(default_factory=dict)
    recogniser: str = "graph"
    pretrained: Pretrained | None = None
    """If it is set, `files` also has the files of a transformers model, under their own names."""
    text: TextSettings | None = None
    """How the text that it was trained on was normalised, if that is recorded. See `text_settings`."""

    hmm = Part("hmm", parts.store_hmm, parts.load_hmm)
    """The phones, tree and transitions."""
    lexicon = Part("lexicon", parts.store_lexicon, parts.load_lexicon, "Import it with --lexicon")
    weights = Part[Tensors]("network", copy.copy, copy.copy, "Train a network for it with `sstream train`")
    """The network's weights and priors. See `network`."""
    gmm = Part("gmm", parts.store_gmm, parts.load_gmm)
    """A GMM that scores the frames in place of a network."""
    graph = Part("graph", parts.store_graph, parts.load_graph)
    lm = Part("lm", parts.store_ngram, parts.load_ngram, _LM_HINT)
    """The language model inside the graph, which rescoring takes out."""
    rescoring_lm = Part("rescoring_lm", parts.store_ngram, parts.load_ngram)
    neural_lm = Part("neural_lm", parts.store_neural_lm, parts.load_neural_lm)
    denominator = Part("denominator", parts.store_phone_lm, parts.load_phone_lm)
    """The phone n-gram that an LF-MMI network was trained against."""
    encoder = Part[Tensors]("encoder", copy.copy, copy.copy)
    """The lower layers of a pretrained encoder and a projection of their output, which give the features."""
    adaptation = Part("adaptation", parts.store_adaptation, parts.load_adaptation)
    """The feature transform, and the GMMs that adapt it to a speaker."""
    adaptation_hmm = Part("adaptation_hmm", parts.store_hmm, parts.load_hmm)
    adaptation_graph = Part("adaptation_graph", parts.store_graph, parts.load_graph)
    """The HMM and graph of the adaptation's GMMs, if they differ from the model's own."""

    def in_float32(self, float32: bool = True) -> Model:
        """Return a pretrained model that decodes in float32, or in int8. Any other model stays as it is."""
        return replace(self, pretrained=self.pretrained and self.pretrained.changed(float32=float32))

    @classmethod
    def open(cls, place: Place) -> Model:
        folder = locate(place)
        manifest = FORMAT.read(folder, "features", "search", "scales", "bfloat16", "parts")
        return cls(
            FeatureSettings.from_stored(manifest["features"], folder),
            SearchSettings.from_stored(manifest["search"], folder),
            Scales(**manifest["scales"]),
            manifest["bfloat16"],
            {name: PartFile(folder, StoredFile(**entry)) for name, entry in manifest["parts"].items()},
            manifest.get("recogniser", cls.recogniser),
            Pretrained.from_stored(manifest["pretrained"], folder) if "pretrained" in manifest else None,
            TextSettings.from_stored(manifest["text"], folder) if "text" in manifest else None,
        )

    def save(self, place: Place) -> Model:
        """Write the model to a folder, hard-linking its parts where possible, and return the saved model."""
        folder = locate(place)
        for name, (origin, file) in self.files.items():
            target = folder / _file_name(name)
            is_users = "." in name and not (origin / FORMAT.file).exists()  # Its owner may write over it.
            if origin / file.name != target and (is_users or not _link(origin / file.name, target)):
                target.write(file.read(origin))
        version = FORMAT.version if self.pretrained or self.has(Model.encoder) or self.has_subwords else 1
        (folder / FORMAT.file).write(FORMAT._replace(version=version).encode(self._manifest()))
        return Model.open(folder)

    def with_parts(self, folder: Location, *new: NewPart) -> Model:
        """Write parts to `folder`, and return a model in which they are added or replaced."""
        written = {name: StoredFile.write(folder, f"{name}.safetensors", tensors.encode()) for name, tensors in new}
        return replace(self, files=self.files | {name: PartFile(folder, file) for name, file in written.items()})

    def with_parts_of(self, other: Model, renamed: Mapping[Part[Any], Part[Any]] | None = None) -> Model:
        """Add all parts of another model, or only the `renamed` ones under their new names."""
        taken = {new.name: other.files[old.name] for old, new in (renamed or {}).items() if other.has(old)}
        return replace(self, files=self.files | (taken if renamed else other.files))

    def without(self, *dropped: Part[Any]) -> Model:
        names = {part.name for part in dropped}
        return replace(self, files={name: file for name, file in self.files.items() if name not in names})

    def only(self, *kept: Part[Any]) -> Model:
        """Keep only these parts and the feature and text settings, so that a cached stage depends on nothing else."""
        files = {part.name: self.files[part.name] for part in kept if self.has(part)}
        return Model(self.features, files=files, text=self.text)

    def has(self, part: Part[Any]) -> bool:
        return part.name in self.files

    def require(self, *needed: Part[Any]) -> None:
        """Refuse a model that lacks one of these parts. A GMM stands in for the network's weights."""
        for part in needed:
            if not self.has(part) and not (part is Model.weights and self.has(Model.gmm)):
                raise InputError(
                    f"the model has no {part.name}. {_PRETRAINED_HINT if self.pretrained else part.hint}".strip()
                )

    def tensors(self, part: Part[Any]) -> Tensors:
        self.require(part)
        return Tensors.map(local_copy(*self.files[part.name]))

    def part_hash(self, part: Part[Any]) -> str | None:
        return self.files[part.name].file.sha256[:16] if self.has(part) else None

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the handle. The receiving process memory-maps the parts itself."""
        return Model, tuple(getattr(self, each.name) for each in fields(self))

    @property
    def fingerprint(self) -> str:
        return fingerprint(self._manifest())

    @property
    def frame_seconds(self) -> float:
        """The length of a frame in the model's alignments and lattices."""
        return round(self.features.frame_seconds * self.hmm.frame_subsampling, 6)

    @property
    def text_settings(self) -> TextSettings:
        """How to normalise the text that this model aligns or is scored against."""
        return (self.text or TextSettings()).changed(language=self.pretrained and self.pretrained.language)

    def transcript_words(self, text: str) -> list[str]:
        """Return the spoken words of a transcript. Those that the lexicon has are in the lexicon's spelling."""
        return self._normalizer(text.split())

    @cached_property
    def _normalizer(self) -> Normalizer | Verbatim:
        return self.text_settings.normalizer(self.lexicon.entries if self.has(Model.lexicon) else ())

    @cached_property
    def has_subwords(self) -> bool:
        """Whether the lexicon, the language model and the graph are over pieces of words."""
        return self.has(Model.lexicon) and bool(self.tensors(Model.lexicon).arrays)

    @property
    def symbols(self) -> Symbols:
        return Symbols(self.hmm, self.graph.words, self.has_subwords)

    @cached_property
    def boundaries(self) -> Boundaries:
        """The tables that find the graph's words or subwords in a lattice."""
        if not self.has_subwords:
            return self.hmm.boundaries
        lengths = [len(self.lexicon.entries[piece][0].phones) for piece in self.graph.words[1:]]
        return self.hmm.boundaries._replace(piece_phones=np.array([0, *lengths], np.int64))

    @cached_property
    def homophone_ids(self) -> np.ndarray:
        """Group the graph's words into homophones. Without a lexicon, no two words are known to sound the same."""
        return homophone_ids(self.graph.words, self.lexicon if self.has(Model.lexicon) else Lexicon({}))

    @cached_property
    def for_adaptation(self) -> Model:
        """The model with the HMM and graph that the adaptation's GMMs belong to."""
        return self.with_parts_of(self, {Model.adaptation_hmm: Model.hmm, Model.adaptation_graph: Model.graph})

    @cached_property
    def network(self) -> Network:
        return parts.load_network(self.weights, self.features.dimension, self.hmm.frame_subsampling)

    def loglikes(self, utterances: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return log-likelihoods [frames, pdfs] for each utterance's normalised features."""
        if self.has(Model.gmm):
            return [self.gmm.loglikes(features) for features in utterances]
        return self._scorer(utterances)

    @cached_property
    def _scorer(self) -> Scorer:
        from sstream.models.inference import Scorer

        return Scorer(self.network, self.bfloat16)

    def _manifest(self) -> dict[str, Any]:
        files = {name: asdict(file) | {"name": _file_name(name)} for name, (_, file) in sorted(self.files.items())}
        manifest = {"features": self.features.stored(), "search": self.search.stored(), "scales": self.scales._asdict()}
        recogniser = {} if self.recogniser == Model.recogniser else {"recogniser": self.recogniser}
        pretrained = {"pretrained": self.pretrained.stored()} if self.pretrained else {}
        text = {"text": self.text.model_dump()} if self.text else {}
        return manifest | {"bfloat16": self.bfloat16, "parts": files} | recogniser | pretrained | text


def _file_name(part: str) -> str:
    return part if "." in part else f"{part}.safetensors"


def _link(source: Location, target: Location) -> bool:
    """Hard-link `target` to `source` if possible, and tell whether that worked.

    Links let the models of a run share their large graph. They are safe because files are replaced, never edited.
    """
    if isinstance(source, LocalPath) and isinstance(target, LocalPath):
        with suppress(OSError):
            target.path.parent.mkdir(parents=True, exist_ok=True)
            if not (target.path.exists() and target.path.samefile(source.path)):
                target.path.unlink(missing_ok=True)
                target.path.hardlink_to(source.path)
            return True
    return False
