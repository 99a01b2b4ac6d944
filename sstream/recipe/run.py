"""The steps that recipes are made of, each one a cached stage."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol

from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.manifest import fingerprint, sha256
from shard_tools.pack import PackSettings, listing_fingerprint
from shard_tools.sources.listing import Listing
from shard_tools.storage import Location
from sstream.cluster.cluster import Cluster
from sstream.features.stored import settings_for, usual_rate
from sstream.lang.lexicon import Lexicon
from sstream.lang.ngram import NgramModel
from sstream.lattice.lattice import Scales
from sstream.models.inference import has_bfloat16
from sstream.models.model import Model
from sstream.models.network import NetworkSettings
from sstream.models.parts import Part, store_ngram
from sstream.recipe.config import Config
from sstream.recipe.lfmmi import LfmmiTraining, chain_system
from sstream.recipe.stages import Stages, layer_key
from sstream.recipe.train import Training, pretrain_network, source_key
from sstream.status import Status, count_statuses
from sstream.steps.adapt import adapt_features
from sstream.steps.align import align_corpus
from sstream.steps.decode import decode_corpus
from sstream.steps.gmm import add_graph, train_gmm
from sstream.steps.pack import RAY_FROM_ENTRIES, pack_with_progress
from sstream.steps.rescore import rescore_layer
from sstream.steps.rescorer import NEURAL, NGRAM
from sstream.steps.score import score_layer
from sstream.steps.transcripts import store_transcripts
from sstream.steps.tune import tune_scales
from sstream.stream.feature_layer import FeatureJob
from sstream.stream.source import Source
from sstream.train.loop import History
from sstream.train.process_group import ProcessGroup
from sstream.train.settings import RuntimeSettings, TrainSettings

_GMM_BINS = 23
_BFLOAT16_TOLERANCE = 1.01


class Fitting(Protocol):
    """A way to train a network for `base`. `run` saves the model in `folder`, and returns the training curve."""

    @property
    def base(self) -> Model: ...

    @property
    def identity(self) -> list[object]: ...

    def run(self, folder: Location, runtime: RuntimeSettings, group: ProcessGroup, title: str) -> History: ...


class Run:
    """Corpora go by their role: transcribed, untranscribed, dev or test. The first one sets the sample rate."""

    def __init__(
        self, speech: dict[str, Corpus | Listing], config: Config, out: Location, cluster: Cluster, group: ProcessGroup
    ) -> None:
        self.config = config
        self.group = group
        self.stages = Stages(out / "stages", group)
        self.cluster = cluster
        self.corpora = {role: self._pack(role, source) for role, source in speech.items()}
        self.curves: dict[str, History] = {}
        first = next(iter(self.corpora.values()))
        rate = config.features.sample_rate or usual_rate(first)
        self._features = settings_for(first, config.features.changed(sample_rate=rate))

    @property
    def training_roles(self) -> list[str]:
        return [role for role in self.corpora if role not in ("dev", "test")]

    @property
    def architecture(self) -> NetworkSettings:
        """Sized for all the speech and shared by all models, so that their differences come from the data."""
        return self.config.network.sized_for(sum(self.corpora[role].seconds for role in self.training_roles) / 3600)

    def layer(self, name: str, role: str, inputs: list[object], work: Callable[[Location], object]) -> Layer:
        """A stage whose folder is a layer of a corpus."""

        def fill(folder: Location) -> None:
            work(folder)

        corpus = self.corpora[role]
        return Layer.open(corpus, self.stages.run(name, [corpus.fingerprint, *inputs], fill).folder)

    def model(self, name: str, inputs: list[object], work: Callable[[Location], object]) -> Model:
        """A stage whose folder is a model."""

        def fill(folder: Location) -> None:
            work(folder)

        return Model.open(self.stages.run(name, inputs, fill).folder)

    def features(self, role: str, model: Model) -> Layer:
        """As `model` takes them. Only the transcribed speech is adapted along its transcripts."""
        corpus, settings, supervised = self.corpora[role], model.features, role == "transcribed"

        def compute(folder: Location) -> None:
            self.cluster.run(FeatureJob.create(corpus, folder, settings, True), f"Features ({role}, {settings.kind})")

        if settings.transform == "none":
            return self.layer("features", role, [settings.model_dump()], compute)
        plain = self.features(role, Model(settings.plain))
        inputs: list[object] = [
            settings.model_dump(),
            model.part_hash("adaptation"),
            model.for_adaptation.part_hash("graph"),
            supervised,
        ]
        return self.layer(
            "adapt", role, inputs, lambda out: adapt_features(model, plain, out, self.cluster, supervised)
        )

    def source(self, role: str, layer: Layer | None, model: Model, **options: Any) -> Source:
        return Source(self.corpora[role], layer=layer, features=self.features(role, model), **options)

    def for_network(self, model: Model) -> Model:
        """`model` with the features that this run's networks take."""
        return replace(model.without(*["adaptation"] * (self._features.transform == "none")), features=self._features)

    def for_lfmmi(self, gmm: Model, aligned: Layer, lm: NgramModel) -> Model:
        """The same with the HMM and graph of LF-MMI, whose tree is grown on the GMM's alignments."""
        base = self.for_network(gmm)
        features = self.features("transcribed", gmm)
        settings = self.config.lfmmi
        inputs: list[object] = [base.fingerprint, layer_key(aligned), settings.tied_states]
        return self.graph(
            self.model("tree", inputs, lambda out: chain_system(base, aligned, features, settings, out)), lm
        )

    def gmm(self, lexicon: Lexicon) -> Model:
        """It shares the network's features if those have a transform, and else has MFCCs of its own."""
        settings, seed, features = self.config.gmm, self.config.seed, self._features
        if features.transform == "none":
            own = {"transform": settings.transform, "deltas": settings.transform == "none"}
            features = settings_for(
                self.corpora["transcribed"], features.changed(kind="mfcc", bins=_GMM_BINS, pitch=False, **own)
            )
        plain = self.features("transcribed", Model(features.plain))
        inputs: list[object] = [
            layer_key(plain),
            features.model_dump(),
            fingerprint(lexicon.entries),
            settings.model_dump(),
            seed,
        ]
        return self.model("gmm", inputs, lambda out: train_gmm(plain, features, lexicon, settings, seed, out))

    def graph(self, model: Model, lm: NgramModel) -> Model:
        return self.model(
            "graph", [model.fingerprint, sha256(store_ngram(lm).encode())], lambda out: add_graph(model, lm, out)
        )

    def rescoring(self, model: Model, lms: dict[str, Part]) -> Model:
        """The model with language models that rescore all that it decodes."""
        inputs: list[object] = [model.fingerprint, {name: sha256(part.encode()) for name, part in lms.items()}]
        return self.model("graph", inputs, lambda out: model.with_parts(out, **lms).save(out)) if lms else model

    def transcripts(self, name: str, role: str, words: dict[str, list[str]]) -> Layer:
        return self.layer(
            name, role, [fingerprint(words)], lambda out: store_transcripts(self.corpora[role], out, words)
        )

    def align(self, name: str, model: Model, role: str, transcripts: Layer | None = None) -> Layer:
        corpus, features = self.corpora[role], self.features(role, model)
        model = Model(model.features, files=model.without("graph", "lm", NGRAM, NEURAL).files)
        lattices = self.config.criterion.kind == "lfmmi"

        def work(folder: Location) -> None:
            layer = align_corpus(
                model, corpus, folder, self.cluster, features, transcripts, f"Aligning ({role})", lattices
            )
            if not count_statuses(layer.summaries())[Status.OK]:
                raise InputError(f"no transcript of the {role} corpus fits its audio")

        return self.layer(name, role, [model.fingerprint, layer_key(features), layer_key(transcripts), lattices], work)

    def train(
        self, name: str, base: Model, sources: Sequence[Source], settings: TrainSettings, fresh: bool = True
    ) -> Model:
        """A new network, or unless `fresh` that of `base` trained further."""
        config, architecture = self.config, self.architecture if fresh else None
        if fresh and config.pretrain.data != "none":
            base, architecture = self._with_network(base, self._pretrain(base)), None

        if config.criterion.kind == "lfmmi":
            return self.fit(name, LfmmiTraining(base, sources, architecture, settings, config.lfmmi, config.seed))
        return self.fit(name, Training(base, sources, architecture, settings, config.criterion, config.seed))

    def fit(self, name: str, training: Fitting) -> Model:
        def work(folder: Location) -> dict[str, Any]:
            return {"curve": training.run(folder, self.config.runtime, self.group, f"Training ({name})")}

        done = self.stages.run(f"train-{name}", training.identity, work, together=True)
        self.curves[name] = done.info["curve"]
        return self._with_network(training.base, Model.open(done.folder))

    def decode(self, name: str, model: Model, role: str) -> Layer:
        corpus, features = self.corpora[role], self.features(role, model)

        def work(folder: Location) -> None:
            decode_corpus(model, corpus, folder, self.cluster, features, f"Decoding ({name}, {role})")

        stage = "decode" if role == "untranscribed" else "evaluate"
        return self.layer(stage, role, [model.fingerprint, layer_key(features)], work)

    def tune(self, name: str, model: Model) -> tuple[Model, Layer]:
        """The model with the precision and scales that do best on dev, and dev decoded with them."""
        model = replace(model, scales=model.search.scales, bfloat16=False)
        lattices = self.decode(name, model, "dev")
        if has_bfloat16() and "network" in model.files:
            halved = replace(model, bfloat16=True)
            trial = self.decode(name, halved, "dev")
            if score_layer(trial).wer <= score_layer(lattices).wer * _BFLOAT16_TOLERANCE:
                model, lattices = halved, trial

        def work(folder: Location) -> dict[str, Any]:
            scales = tune_scales(lattices, model.graph.words)
            rescore_layer(replace(model, scales=scales), lattices, folder, self.cluster, f"Tuning scales ({name})")
            return scales._asdict()

        done = self.stages.run("evaluate", [model.fingerprint, layer_key(lattices), "tune"], work)
        return replace(model, scales=Scales(**done.info)), Layer.open(lattices.corpus, done.folder)

    def _pretrain(self, base: Model) -> Model:
        settings, seed, architecture = self.config.pretrain, self.config.seed, self.architecture
        sources = [
            self.source(role, None, base) for role in self.training_roles[: None if settings.data == "all" else 1]
        ]
        inputs: list[object] = [
            list(map(source_key, sources)),
            architecture.model_dump(),
            base.hmm.pdfs,
            settings.model_dump(),
            seed,
        ]
        return self.model(
            "pretrain",
            inputs,
            lambda out: pretrain_network(base, sources, architecture, settings, seed, out, self.group.device),
        )

    def _with_network(self, base: Model, trained: Model) -> Model:
        """A network does not depend on the graph, so a cached one may have been saved beside another."""
        own = {name: file for name, file in trained.files.items() if name in ("network", "denominator")}
        search = self.config.search
        if (
            base.hmm.frame_subsampling > 1
        ):  # LF-MMI needs no acoustic scale, and its supervision needs the pronunciations
            search = search.changed(acoustic_scale=1.0, determinize="phones")
        return Model(base.features, search, search.scales, files=base.without("gmm").files | own)

    def _pack(self, role: str, source: Corpus | Listing) -> Corpus:
        if isinstance(source, Corpus):
            if Corpus.open(source.location) == source:
                return source
            part = source  # of a stored corpus, with no manifest as yet
            done = self.stages.run(
                "subset", [part.fingerprint, str(part.home)], lambda out: replace(part, location=out).commit()
            )
            return Corpus.open(done.folder)

        def work(folder: Location) -> None:
            cluster = self.cluster if len(source) >= RAY_FROM_ENTRIES else None
            pack_with_progress(source, folder, PackSettings(), cluster, f"Packing ({role})")

        return Corpus.open(self.stages.run("pack", [listing_fingerprint(source, PackSettings())], work).folder)
