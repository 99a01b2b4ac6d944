"""Sequence training over lattices, which finishes a cross-entropy network."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from sstream.lattice.lattice import Scales
from sstream.models.folder import read_hybrid
from sstream.models.hybrid import HybridModel
from sstream.models.model import Model
from sstream.models.network import Network
from sstream.progress import note
from sstream.recipe.decoding import decode, dev_wer
from sstream.recipe.features import features_for, for_transcripts, source_for
from sstream.recipe.run import Run
from sstream.recipe.training import Plan, Training, train
from sstream.recognisers.rescorer import RESCORING_LMS
from sstream.steps.denominator_lattices import Repairs, make_denominator_lattices, unigram_model
from sstream.stream.source import Source, lattice_layer
from sstream.stream.supervision import WholeLattices
from sstream.train.process_group import ProcessGroup
from sstream.train.sequence import LatticeObjective, SequenceSettings
from sstream.train.settings import TrainSettings


def train_on_sequences(
    run: Run, name: str, model: HybridModel, untranscribed: bool
) -> tuple[HybridModel, dict[str, Any]]:
    """Return the model after sequence training, unless that raises WER on dev, and the figures of that choice."""
    settings = run.config.sequence
    if settings.criterion == "none":
        return model, {}
    stage, trained = f"{name}-{settings.criterion}", model
    criterion = LatticeCriterion(settings.changed(always_keep=False), model.search.acoustic_scale)
    epochs = 1 if settings.regenerate else settings.epochs
    schedule = TrainSettings(epochs=epochs, learning_rate=settings.learning_rate, weight_decay=0)
    for epoch in range(1, settings.epochs + 1) if settings.regenerate else [0]:
        sources = [denominator_source(run, trained)]
        if untranscribed and settings.entropy_weight:
            layer = decode(run, stage, replace(trained.without(*RESCORING_LMS), scales=Scales()), "untranscribed")
            sources.append(source_for(run, "untranscribed", layer, trained))
        trained = train(
            run, f"{stage}-epoch{epoch}" if epoch else stage, trained, sources, schedule, criterion, False, epoch
        )
    before, after = dev_wer(run, name, model), dev_wer(run, stage, trained)
    if not (kept := after <= before or settings.always_keep):
        note(f"Training the {name} model with {settings.criterion} raised WER on dev to {after:.1f}%, so it is dropped")
    found = {"criterion": settings.criterion, "before": round(before, 2), "after": round(after, 2), "kept": kept}
    return trained if kept else model, found


def denominator_source(run: Run, model: HybridModel) -> Source:
    """Return the transcribed speech with its references and denominator lattices."""
    settings, features = run.config.sequence, features_for(run, "transcribed", model)
    acoustic = for_transcripts(run, "transcribed", model).only(Model.hmm, Model.lexicon, HybridModel.weights)
    unigram = read_hybrid(
        run.stages.run("graph", unigram_model, acoustic.without(HybridModel.weights), features.corpus)
    )
    decoder = replace(unigram.with_parts_of(acoustic), search=model.search)
    repairs = Repairs(settings.numerator, settings.add_reference, settings.add_silence)
    folder = run.stages.run("denominators", make_denominator_lattices, decoder, features, repairs, run.cluster)
    return source_for(run, "transcribed", run.layer("transcribed", folder), model)


@dataclass(frozen=True)
class LatticeCriterion:
    settings: SequenceSettings
    acoustic_scale: float

    def plan(self, training: Training, network: Network, group: ProcessGroup) -> Plan:
        sources = [source.supervised(WholeLattices(lattice_layer(source))) for source in training.sources]
        objective = LatticeObjective(network, training.model.hmm, self.acoustic_scale, self.settings)
        return Plan(objective, training.stream(sources, group, batch_seconds=self.settings.batch_seconds))
