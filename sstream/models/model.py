"""A recogniser, as a folder that is enough to decode."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from shard_tools.errors import InputError
from shard_tools.local_copy import local_copy
from shard_tools.manifest import Format, StoredFile, fingerprint
from shard_tools.storage import LocalPath, Location, Place, locate
from sstream.confidence.sounds import sound_classes
from sstream.features.settings import FeatureSettings
from sstream.hmm.adaptation import Adaptation
from sstream.hmm.gmm import Gmm
from sstream.hmm.hmm import Hmm
from sstream.lang.lexicon import Lexicon
from sstream.lang.ngram import NgramModel
from sstream.lattice.lattice import Scales
from sstream.models import parts
from sstream.models.parts import Part
from sstream.search.graph import Graph
from sstream.search.settings import SearchSettings

if TYPE_CHECKING:
    from sstream.models.inference import Scorer
    from sstream.models.network import Network

FORMAT = Format("model", 1)

_MENDS = {
    "acoustics": "Train a network for it with `sstream train`",
    "lexicon": "Import it with --lexicon",
    "lm": "Rescoring takes the graph's language model out, so import the model with --lm",
}


class PartFile(NamedTuple):
    folder: Location
    file: StoredFile


@dataclass(frozen=True)
class Model:
    """A handle on a model's files. Each part is loaded when it is first used.

        model.json             format version; feature and search settings; scales; each part's hash
        hmm.safetensors        phones, tree and transitions
        lexicon.safetensors    pronunciations, for alignment
        network.safetensors    weights and priors (or gmm.safetensors)
        adaptation.safetensors   if the features have a transform: it, and the GMMs that adapt it to a speaker
        adaptation_hmm, adaptation_graph  those of these GMMs, in an LF-MMI model
        denominator.safetensors  in an LF-MMI model: the phone n-gram that it was trained against
        graph.safetensors      HCLG and its words
        lm.safetensors         the language model inside the graph, which rescoring takes out
        rescoring_lm, neural_lm  optional language models, with which it rescores all that it decodes

    With `bfloat16`, the network runs in that precision on processors that have it.

    >>> model = Model.open("out/models/final")
    >>> [scores] = model.loglikes([features])
    """

    features: FeatureSettings = field(default_factory=FeatureSettings)
    search: SearchSettings = field(default_factory=SearchSettings)
    scales: Scales = Scales()
    bfloat16: bool = False
    files: dict[str, PartFile] = field(default_factory=dict)

    @classmethod
    def open(cls, place: Place) -> Model:
        folder = locate(place)
        manifest = FORMAT.read(folder, "features", "search", "scales", "bfloat16", "parts")
        return cls(
            FeatureSettings(**manifest["features"]),
            SearchSettings(**manifest["search"]),
            Scales(**manifest["scales"]),
            manifest["bfloat16"],
            {name: PartFile(folder, StoredFile(**entry)) for name, entry in manifest["parts"].items()},
        )

    def with_parts(self, folder: Location, **new: Part) -> Model:
        """A model with these parts added or replaced. Their files are written to `folder`."""
        written = {name: StoredFile.write(folder, f"{name}.safetensors", part.encode()) for name, part in new.items()}
        return replace(self, files=self.files | {name: PartFile(folder, file) for name, file in written.items()})

    def without(self, *names: str) -> Model:
        return replace(self, files={name: file for name, file in self.files.items() if name not in names})

    def save(self, place: Place) -> Model:
        folder = locate(place)
        for name, (origin, file) in self.files.items():
            target = folder / f"{name}.safetensors"
            if origin / file.name != target and not _link(origin / file.name, target):
                target.write(file.read(origin))
        (folder / FORMAT.file).write(FORMAT.encode(self._manifest()))
        return Model.open(folder)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process gets the handle alone, and maps the parts itself."""
        return Model, (self.features, self.search, self.scales, self.bfloat16, self.files)

    @property
    def fingerprint(self) -> str:
        return fingerprint(self._manifest())

    def part_hash(self, name: str) -> str | None:
        return self.files[name].file.sha256[:16] if name in self.files else None

    def require(self, *names: str) -> None:
        """Refuse a model that lacks one of these parts. A network and a GMM both count as `acoustics`."""
        present = [*self.files, *["acoustics"] * bool({"network", "gmm"} & self.files.keys())]
        for name in names:
            if name not in present:
                raise InputError(f"the model has no {name}. {_MENDS.get(name, '')}".strip())

    def part(self, name: str) -> Part:
        self.require(name)
        return Part.map(local_copy(*self.files[name]))

    @cached_property
    def hmm(self) -> Hmm:
        return parts.load_hmm(self.part("hmm"))

    @cached_property
    def lexicon(self) -> Lexicon:
        return parts.load_lexicon(self.part("lexicon"))

    @cached_property
    def graph(self) -> Graph:
        return parts.load_graph(self.part("graph"))

    @cached_property
    def sound_classes(self) -> np.ndarray:
        """Without a lexicon, no two words are known to sound the same."""
        return sound_classes(self.graph.words, self.lexicon if "lexicon" in self.files else Lexicon({}))

    @cached_property
    def lm(self) -> NgramModel:
        return parts.load_ngram(self.part("lm"))

    @cached_property
    def gmm(self) -> Gmm:
        return parts.load_gmm(self.part("gmm"))

    @cached_property
    def adaptation(self) -> Adaptation:
        return parts.load_adaptation(self.part("adaptation"))

    @cached_property
    def for_adaptation(self) -> Model:
        """With the HMM and graph that the adaptation's GMMs belong to, where those are not the model's own."""
        own = {
            name.removeprefix("adaptation_"): file
            for name, file in self.files.items()
            if name.startswith("adaptation_")
        }
        return replace(self, files=self.files | own) if own else self

    @cached_property
    def network(self) -> Network:
        return parts.load_network(self.part("network"), self.features.dimension, self.hmm.frame_subsampling)

    def loglikes(self, utterances: Sequence[np.ndarray]) -> list[np.ndarray]:
        """[frames, pdfs] for each utterance's normalised features."""
        if "gmm" in self.files:
            return [self.gmm.loglikes(features) for features in utterances]
        return self._scorer(utterances)

    @cached_property
    def _scorer(self) -> Scorer:
        from sstream.models.inference import Scorer

        return Scorer(self.network, self.bfloat16)

    def _manifest(self) -> dict[str, Any]:
        return {
            "features": self.features.model_dump(),
            "search": self.search.model_dump(),
            "scales": self.scales._asdict(),
            "bfloat16": self.bfloat16,
            "parts": {
                name: asdict(part.file) | {"name": f"{name}.safetensors"} for name, part in sorted(self.files.items())
            },
        }


def _link(source: Location, target: Location) -> bool:
    """The models of a run share their large graph. Files are replaced and never edited, so links are safe."""
    if isinstance(source, LocalPath) and isinstance(target, LocalPath):
        with suppress(OSError):
            target.path.parent.mkdir(parents=True, exist_ok=True)
            if not (target.path.exists() and target.path.samefile(source.path)):
                target.path.unlink(missing_ok=True)
                target.path.hardlink_to(source.path)
            return True
    return False
