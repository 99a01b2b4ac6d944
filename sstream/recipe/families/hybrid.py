"""What the families of hybrid models share: a new network scores the states of an HMM that GMMs bootstrap."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

from shard_tools.layer import Layer
from sstream.hmm.topologies import Topology
from sstream.models.model import Model
from sstream.recipe import training
from sstream.recipe.config.config import Config
from sstream.recipe.decoding import align
from sstream.recipe.family import Family, Seed, Student
from sstream.recipe.features import source_for
from sstream.recipe.inputs.inputs import Inputs
from sstream.recipe.labelling import Labeller
from sstream.recipe.results import analysis
from sstream.recipe.run import Run
from sstream.recipe.systems import gmm_system, with_graph
from sstream.recipe.vocabulary import lexicon_and_lm
from sstream.recognisers.rescorer import with_rescoring_lms
from sstream.stream.source import Source
from sstream.train.settings import TrainSettings


class HybridFamily(Family):
    topology: Topology

    @abstractmethod
    def untrained_model(self, run: Run, gmm: Model) -> Model:
        """Return a model with everything but its network: the features, the HMM and the graph."""

    @abstractmethod
    def check_layer(self, layer: Layer, model: Model) -> None:
        """Refuse a layer that `model` cannot be trained on."""

    @abstractmethod
    def criterion(self, config: Config, sources: Sequence[Source]) -> training.Criterion:
        """Return the loss with which to train on these sources."""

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
        return Seed(model, transcribed, gmm)

    def labels(self, run: Run, stage: str, model: Model, role: str, words: Layer | None = None) -> Layer:
        return align(run, stage, model, role, words)

    def train(
        self, run: Run, name: str, model: Model, sources: Sequence[Source], settings: TrainSettings, fresh: bool
    ) -> Model:
        return training.train(run, name, model, sources, settings, self.criterion(run.config, sources), fresh)

    def analyse(self, run: Run, seed: Model, dev: Layer, student: Student | None) -> dict[str, Any]:
        found = {"confidences": analysis.confidence_quality(Labeller(run), seed, dev)}
        if student is None or student.transcribed is None:
            return found
        return found | analysis.training_data(run, seed, student.transcribed, student.labelled)
