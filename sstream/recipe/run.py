"""The steps that recipes are made of, each one a cached stage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, replace
from typing import Any

from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.manifest import fingerprint, sha256
from shard_tools.pack import PackSettings, listing_fingerprint
from shard_tools.sources.listing import Listing
from shard_tools.storage import Location
from sstream.cluster.cluster import Cluster
from sstream.features.layer import FeatureJob
from sstream.features.stored import settings_for, usual_rate
from sstream.lang.lexicon import Lexicon
from sstream.lang.ngram import NgramModel
from sstream.lattice.lattice import Scales
from sstream.models.inference import has_bfloat16
from sstream.models.model import Model
from sstream.models.network import NetworkSettings
from sstream.models.parts import Part, store_ngram
from sstream.recipe.adapt import adapt_features
from sstream.recipe.align import align_corpus
from sstream.recipe.config import Config
from sstream.recipe.decode import decode_corpus
from sstream.recipe.pack import RAY_FROM_ENTRIES, pack_with_progress
from sstream.recipe.rescore import rescore_layer
from sstream.recipe.rescorer import NEURAL, NGRAM
from sstream.recipe.score import score_layer
from sstream.recipe.seed import add_graph, train_gmm
from sstream.recipe.stages import Stages
from sstream.recipe.train import Training
from sstream.recipe.transcripts import store_transcripts
from sstream.recipe.tune import tune_scales
from sstream.status import Status, count_statuses
from sstream.stream.source import Source
from sstream.train.settings import TrainSettings
from sstream.train.team import Team

_GMM_BINS = 23
_BFLOAT16_TOLERANCE = 1.01


class Run:
    """Corpora go by their role: transcribed, untranscribed, dev or test. The first one sets the sample rate."""

    def __init__(
        self, speech: dict[str, Corpus | Listing], config: Config, out: Location, cluster: Cluster, team: Team
    ) -> None:
        self.config, self.team, self.stages, self._cluster = config, team, Stages(out / "stages", team), cluster
        self.corpora = {role: self._pack(role, source) for role, source in speech.items()}
        self.curves: dict[str, list[dict[str, Any]]] = {}
        first = next(iter(self.corpora.values()))
        rate = config.features.sample_rate or usual_rate(first)
        self._features = settings_for(first, config.features.changed(sample_rate=rate))

    @property
    def architecture(self) -> NetworkSettings:
        """Sized for all the speech and shared by all models, so that their differences come from the data."""
        seconds = sum(corpus.seconds for role, corpus in self.corpora.items() if role not in ("dev", "test"))
        return self.config.network.sized_for(seconds / 3600)

    def features(self, role: str, model: Model) -> Layer:
        """As `model` takes them. Only the transcribed speech is adapted along its transcripts."""
        corpus, settings, supervised = self.corpora[role], model.features, role == "transcribed"
        if settings.transform == "none":

            def compute(folder: Location) -> None:
                job = FeatureJob.create(corpus, folder, settings, cached=True)
                self._cluster.run(job, f"Features ({role}, {settings.kind})")

            return Layer.open(
                corpus, self.stages.run("features", [corpus.fingerprint, settings.model_dump()], compute).folder
            )
        plain = self.features(role, Model(settings.plain))

        def adapt(folder: Location) -> None:
            adapt_features(model, plain, folder, self._cluster, supervised)

        inputs: list[object] = [
            _key(plain),
            settings.model_dump(),
            *map(model.part_hash, ("adaptation", "graph")),
            supervised,
        ]
        return Layer.open(corpus, self.stages.run("adapt", inputs, adapt).folder)

    def source(self, role: str, layer: Layer | None, model: Model, **options: Any) -> Source:
        return Source(self.corpora[role], layer=layer, features=self.features(role, model), **options)

    def for_network(self, model: Model) -> Model:
        """`model` with the features that this run's networks take."""
        return replace(
            model if self._features.transform != "none" else model.without("adaptation"), features=self._features
        )

    def gmm(self, lexicon: Lexicon) -> Model:
        settings, seed, features = self.config.gmm, self.config.seed, self._features
        if features.transform == "none":
            own = {"transform": settings.transform, "deltas": settings.transform == "none"}
            cepstra = features.changed(kind="mfcc", bins=_GMM_BINS, pitch=False, **own)
            features = settings_for(self.corpora["transcribed"], cepstra)
        plain = self.features("transcribed", Model(features.plain))

        def work(folder: Location) -> None:
            train_gmm(plain, features, lexicon, settings, seed, folder)

        inputs: list[object] = [
            _key(plain),
            features.model_dump(),
            fingerprint(lexicon.entries),
            settings.model_dump(),
            seed,
        ]
        return Model.open(self.stages.run("gmm", inputs, work).folder)

    def graph(self, model: Model, lm: NgramModel) -> Model:
        def work(folder: Location) -> None:
            add_graph(model, lm, folder)

        return Model.open(self.stages.run("graph", [model.fingerprint, sha256(store_ngram(lm).encode())], work).folder)

    def rescoring(self, model: Model, lms: dict[str, Part]) -> Model:
        """The model with language models that rescore all that it decodes."""

        def work(folder: Location) -> None:
            model.with_parts(folder, **lms).save(folder)

        inputs: list[object] = [model.fingerprint, {name: sha256(part.encode()) for name, part in lms.items()}]
        return Model.open(self.stages.run("graph", inputs, work).folder) if lms else model

    def transcripts(self, name: str, role: str, words: dict[str, list[str]]) -> Layer:
        corpus = self.corpora[role]

        def work(folder: Location) -> None:
            store_transcripts(corpus, folder, words)

        return Layer.open(corpus, self.stages.run(name, [corpus.fingerprint, fingerprint(words)], work).folder)

    def align(self, name: str, model: Model, role: str, transcripts: Layer | None = None) -> Layer:
        corpus, features = self.corpora[role], self.features(role, model)
        model = Model(model.features, files=model.without("graph", "lm", NGRAM, NEURAL).files)

        def work(folder: Location) -> None:
            layer = align_corpus(model, corpus, folder, self._cluster, features, transcripts, f"Aligning ({role})")
            if not count_statuses(layer.summaries())[Status.OK]:
                raise InputError(f"no transcript of the {role} corpus fits its audio")

        inputs: list[object] = [model.fingerprint, _key(features), _key(transcripts)]
        return Layer.open(corpus, self.stages.run(name, inputs, work).folder)

    def train(
        self, name: str, base: Model, sources: Sequence[Source], settings: TrainSettings, fresh: bool = True
    ) -> Model:
        """A new network, or unless `fresh` that of `base` trained further."""
        architecture, seed = self.architecture if fresh else None, self.config.seed

        def work(folder: Location) -> dict[str, Any]:
            training = Training(base, sources, architecture, settings, seed)
            return {"curve": training.run(folder, self.config.runtime, self.team, f"Training ({name})")}

        data = [
            [_key(s.feature_layer), _key(s.layer), s.weighting and astuple(s.weighting), s.repeats] for s in sources
        ]
        start = architecture.model_dump() if architecture else base.part_hash("network")
        done = self.stages.run(f"train-{name}", [data, start, settings.model_dump(), seed], work, together=True)
        self.curves[name] = done.info["curve"]
        # A network does not depend on the graph, so a cached one may have been saved beside another.
        trained = Model.open(done.folder)
        files = base.without("gmm").files | {"network": trained.files["network"]}
        return Model(trained.features, self.config.search, files=files)

    def decode(self, name: str, model: Model, role: str) -> Layer:
        corpus, features = self.corpora[role], self.features(role, model)

        def work(folder: Location) -> None:
            decode_corpus(model, corpus, folder, self._cluster, features, f"Decoding ({name}, {role})")

        stage = "decode" if role == "untranscribed" else f"evaluate-{name}"
        return Layer.open(corpus, self.stages.run(stage, [model.fingerprint, _key(features)], work).folder)

    def tune(self, name: str, model: Model) -> tuple[Model, Layer]:
        """The model with the precision and scales that do best on dev, and dev decoded with them."""
        model = replace(model, scales=Scales(), bfloat16=False)
        lattices = self.decode(name, model, "dev")
        if has_bfloat16():
            halved = replace(model, bfloat16=True)
            trial = self.decode(name, halved, "dev")
            if score_layer(trial).wer <= score_layer(lattices).wer * _BFLOAT16_TOLERANCE:
                model, lattices = halved, trial

        def work(folder: Location) -> dict[str, Any]:
            scales = tune_scales(lattices, model.graph.words)
            rescore_layer(replace(model, scales=scales), lattices, folder, self._cluster, f"Tuning scales ({name})")
            return scales._asdict()

        done = self.stages.run(f"evaluate-{name}", [model.fingerprint, _key(lattices), "tune"], work)
        return replace(model, scales=Scales(**done.info)), Layer.open(lattices.corpus, done.folder)

    def _pack(self, role: str, source: Corpus | Listing) -> Corpus:
        if isinstance(source, Corpus):
            return source

        def work(folder: Location) -> None:
            pack_with_progress(
                source,
                folder,
                PackSettings(),
                None if len(source) < RAY_FROM_ENTRIES else self._cluster,
                f"Packing ({role})",
            )

        return Corpus.open(self.stages.run("pack", [listing_fingerprint(source, PackSettings())], work).folder)


def _key(layer: Layer | None) -> str | None:
    return fingerprint([layer.corpus.fingerprint, layer.kind, layer.settings]) if layer else None
