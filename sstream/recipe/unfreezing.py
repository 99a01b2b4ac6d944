"""The stage that trains the upper layers of a model's encoder, together with its network."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from sstream.models.folder import read_hybrid
from sstream.models.hybrid import HybridModel
from sstream.models.model import Model
from sstream.models.network import Network
from sstream.progress import note
from sstream.recipe.decoding import dev_wer
from sstream.recipe.features import lower_features
from sstream.recipe.run import Run
from sstream.recipe.training import Criterion, Plan, Training, fit
from sstream.stream.source import Source
from sstream.train.process_group import ProcessGroup
from sstream.train.upper_layers import UpperLayersObjective


def train_upper_layers(
    run: Run, name: str, model: HybridModel, sources: Sequence[Source], criterion: Criterion
) -> HybridModel:
    """Return the model with its encoder's upper layers trained on these sources, unless that raises WER on dev."""
    settings = run.config.unfreeze
    role_of = {corpus.fingerprint: role for role, corpus in run.corpora.items()}
    lower = [each.changed(features=lower_features(run, role_of[each.corpus.fingerprint], model)) for each in sources]
    hours = sum(source.repeats * source.corpus.seconds for source in sources) / 3600
    start = model.only(Model.hmm, HybridModel.weights, HybridModel.denominator, HybridModel.encoder)
    stage, with_encoder = f"{name}-encoder", WithUpperLayers(criterion, settings.layers)
    training = Training(start, lower, None, settings.for_training(hours), with_encoder, run.config.seed, True)
    trained = model.with_parts_of(read_hybrid(run.train(stage, fit, training, title=f"Training the encoder ({name})")))
    before, after = dev_wer(run, f"{name}, frozen", model), dev_wer(run, name, trained)
    verdict = "kept" if after <= before else "dropped"
    note(f"Training the encoder takes the {name} model from {before:.1f}% to {after:.1f}% on dev, so it is {verdict}")
    return trained if after <= before else model


@dataclass(frozen=True)
class WithUpperLayers:
    """Any criterion, through the encoder's upper layers. The network keeps its priors and its denominator."""

    criterion: Criterion
    layers: int

    def plan(self, training: Training, network: Network, group: ProcessGroup) -> Plan:
        inner = self.criterion.plan(training, network, group)
        objective = UpperLayersObjective(inner.objective, training.model.encoder, self.layers)
        return Plan(objective, inner.stream, lambda: [HybridModel.encoder.of(objective.trained_part())])
