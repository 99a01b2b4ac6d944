"""The stages of sequence training over lattices."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from shard_tools.storage import Location
from sstream.lattice.lattice import Scales
from sstream.models.model import Model
from sstream.progress import Progress, note
from sstream.recipe.run import Run
from sstream.recipe.stages import layer_key
from sstream.recipe.train import save_network, source_key
from sstream.steps.denominator_lattices import Repairs, make_denominator_lattices, unigram_model
from sstream.steps.rescorer import NEURAL, NGRAM
from sstream.steps.score import score_layer
from sstream.stream.source import Source
from sstream.stream.stream import Stream
from sstream.stream.supervision import WholeLattices
from sstream.train.loop import History, Trainer
from sstream.train.process_group import ProcessGroup
from sstream.train.sequence import LatticeObjective, SequenceSettings
from sstream.train.settings import RuntimeSettings, TrainSettings


def refine(run: Run, name: str, model: Model, untranscribed: bool = False) -> tuple[Model, dict[str, Any] | None]:
    """The model after sequence training if that does not worsen dev, and else as it was; and what was found."""
    settings = run.config.sequence
    if settings.criterion == "none" or run.config.criterion.kind == "lfmmi":
        return model, None
    stage, trained = f"{name}-{settings.criterion}", model
    for epoch in range(1, settings.epochs + 1) if settings.regenerate else [None]:
        sources = [denominator_source(run, trained)]
        if untranscribed and settings.entropy_weight:
            layer = run.decode(stage, replace(trained.without(NGRAM, NEURAL), scales=Scales()), "untranscribed")
            sources.append(run.source("untranscribed", layer, trained).supervised(WholeLattices(layer)))
        training = SequenceTraining(
            trained, sources, settings.changed(epochs=epoch and 1), run.config.seed + (epoch or 0)
        )
        trained = run.fit(f"{stage}-epoch{epoch}" if epoch else stage, training)
    before, after = (score_layer(run.tune(name, each)[1]).wer for each in (model, trained))
    if not (kept := after <= before or settings.always_keep):
        note(f"Training the {name} model with {settings.criterion} raised WER on dev to {after:.1f}%, so it is dropped")
    found = {"criterion": settings.criterion, "before": round(before, 2), "after": round(after, 2), "kept": kept}
    return trained if kept else model, found


def denominator_source(run: Run, model: Model) -> Source:
    """The transcribed speech with its references and denominator lattices."""
    corpus = run.corpora["transcribed"]
    settings = run.config.sequence
    features = run.features("transcribed", model)
    inputs: list[object] = [corpus.fingerprint, model.part_hash("hmm"), model.part_hash("lexicon"), "unigram"]
    weak = run.model("graph", inputs, lambda out: unigram_model(model, corpus, out))
    files = model.without(NGRAM, NEURAL).files | {part: weak.files[part] for part in ("graph", "lm")}
    rival = Model(model.features, model.search, files=files)
    repairs = Repairs(settings.numerator, settings.add_reference, settings.add_silence)
    inputs = [rival.fingerprint, layer_key(features), repairs]
    layer = run.layer(
        "denominators",
        "transcribed",
        inputs,
        lambda out: make_denominator_lattices(rival, features, repairs, out, run.cluster),
    )
    return run.source("transcribed", layer, model).supervised(WholeLattices(layer))


@dataclass(frozen=True)
class SequenceTraining:
    base: Model
    sources: Sequence[Source]
    settings: SequenceSettings
    seed: int

    @property
    def identity(self) -> list[object]:
        return [
            list(map(source_key, self.sources)),
            self.base.part_hash("network"),
            self.settings.model_dump(exclude={"always_keep"}),
            self.seed,
        ]

    def run(self, folder: Location, runtime: RuntimeSettings, group: ProcessGroup, title: str) -> History:
        base, settings, network = self.base, self.settings, copy.deepcopy(self.base.network)
        objective = LatticeObjective(network, base.hmm, base.search.acoustic_scale, settings)
        stream = Stream(
            self.sources, seed=self.seed, batch_seconds=settings.batch_seconds, rank=group.rank, world_size=group.size
        )
        with torch.random.fork_rng(devices=[]), Progress(title, settings.epochs) as progress:
            trainer = Trainer(
                objective,
                TrainSettings(learning_rate=settings.learning_rate, weight_decay=0),
                runtime,
                group,
                self.seed,
            )
            history = trainer.train(stream, settings.epochs, folder, None, progress.update)
            progress.update(settings.epochs, f"{settings.epochs} epochs, loss {history[-1]['loss']:.3f}")
        if group.is_main:
            save_network(base, network, folder)
        return history
