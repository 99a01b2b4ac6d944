"""What the families of hybrid models share: a new network scores the states of an HMM that GMMs bootstrap."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from statistics import median
from typing import Any

from shard_tools.errors import InputError
from shard_tools.layer import Layer
from sstream.features.frontends import usual_rate
from sstream.hmm.topologies import Topology
from sstream.models.hybrid import HybridModel
from sstream.recipe import training
from sstream.recipe.config.config import Config
from sstream.recipe.cost import Cost, cost_from_scratch
from sstream.recipe.decoding import align
from sstream.recipe.family import Family, Seed, Student
from sstream.recipe.features import source_for
from sstream.recipe.inputs.inputs import Inputs
from sstream.recipe.labelling import Labeller
from sstream.recipe.results import analysis
from sstream.recipe.run import Run
from sstream.recipe.systems import gmm_system, with_graph
from sstream.recipe.unfreezing import train_upper_layers
from sstream.recipe.unknown_words import with_unknown_words
from sstream.recipe.vocabulary import lexicon_and_lm
from sstream.recognisers.rescorer import with_rescoring_lms
from sstream.stream.source import Source
from sstream.train.settings import TrainSettings

_SECONDS_TO_ADAPT = 15


class HybridFamily(Family[HybridModel]):
    first_step = "train GMMs and a seed network"
    topology: Topology
    epoch_minutes: float
    """The minutes of one core that an epoch of an hour of speech takes."""

    @abstractmethod
    def untrained_model(self, run: Run, gmm: HybridModel) -> HybridModel:
        """Return a model with everything but its network: the features, the HMM and the graph."""

    @abstractmethod
    def check_layer(self, layer: Layer, model: HybridModel) -> None:
        """Refuse a layer that `model` cannot be trained on."""

    @abstractmethod
    def criterion(self, config: Config, sources: Sequence[Source]) -> training.Criterion:
        """Return the loss with which to train on these sources."""

    def check(self, config: Config) -> None:
        if config.finetune.model is not None:
            raise InputError(f"{self.title} trains a new network, and not finetune.model: use --finetune")

    def cost(self, run: Run, hours: Mapping[str, float], rounds: int, decoded_hours: float) -> Cost:
        return cost_from_scratch(run, hours, rounds, decoded_hours, self.epoch_minutes)

    def awkward_audio(self, run: Run) -> Iterator[str]:
        for role in run.training_roles:
            corpus, seconds = run.corpora[role], dict[str, float]()
            for utterance in corpus.utterances(corpus.shards[0]):
                seconds[utterance.speaker] = seconds.get(utterance.speaker, 0) + utterance.seconds
            if run.features.transform == "fmllr" and len(seconds) > 3 and median(seconds.values()) < _SECONDS_TO_ADAPT:
                yield (
                    f"Most speakers of the {role} speech have under {_SECONDS_TO_ADAPT} s, so adaptation gains less. "
                    "Name the speakers in a column `speaker`, or pack with --folder-speakers."
                )
            if 0 < (rate := usual_rate(corpus) or 0) < (run.features.sample_rate or 0):
                yield f"The {role} audio has only {rate:,} Hz, unlike the rest. Add --set features.sample_rate={rate}."

    def seed_system(self, run: Run, inputs: Inputs) -> Seed:
        """Train a GMM system, align the transcribed speech with it, and train a network on the alignments."""
        lexicon, lm = lexicon_and_lm(inputs, run.config.vocabulary)
        gmm = with_graph(run, gmm_system(run, lexicon), lexicon, lm)
        gmm = with_rescoring_lms(gmm, inputs.rescoring_lms, run.out / "stages" / "rescoring")
        model, untrained = gmm, self.untrained_model(run, gmm)
        for number in range(run.config.realignments + 1):
            name = f"seed-realigned{number}" if number else "seed"
            transcribed = align(run, "align", model, "transcribed")
            source = source_for(run, "transcribed", transcribed, untrained)
            model = self.train(run, name, untrained, [source], run.config.train.seed, fresh=True)
        return Seed(with_unknown_words(run, inputs, model), transcribed, gmm)

    def labels(self, run: Run, stage: str, model: HybridModel, role: str, words: Layer | None = None) -> Layer:
        return align(run, stage, model, role, words)

    def train(
        self, run: Run, name: str, model: HybridModel, sources: Sequence[Source], settings: TrainSettings, fresh: bool
    ) -> HybridModel:
        criterion = self.criterion(run.config, sources)
        trained = training.train(run, name, model, sources, settings, criterion, fresh)
        if run.config.unfreeze.layers and trained.has(HybridModel.encoder):
            return train_upper_layers(run, name, trained, sources, criterion)
        return trained

    def analyse(self, run: Run, seed: HybridModel, dev: Layer, student: Student | None) -> dict[str, Any]:
        found = {"confidences": analysis.confidence_quality(Labeller(run, self), seed, dev)}
        if student is None or student.transcribed is None:
            return found
        return found | analysis.training_data(run, seed, student.transcribed, student.labelled)
