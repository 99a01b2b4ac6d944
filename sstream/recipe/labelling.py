"""Label the untranscribed speech with a teacher model: its words, their confidences, and their training weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from shard_tools.layer import Layer
from sstream.confidence.measures import MEASURES, needs
from sstream.models.folder import as_hybrid, read_model
from sstream.models.hybrid import HybridModel
from sstream.models.model import Model
from sstream.progress import note
from sstream.recipe.decoding import align, decode, dev_wer, tune
from sstream.recipe.family import Family
from sstream.recipe.features import features_for, source_for
from sstream.recipe.run import Run
from sstream.steps.confidence.add import LATTICE_SCALE, ConfidenceInputs, add_confidences
from sstream.steps.confidence.calibrate import FOR_ANALYSIS, FOR_CALIBRATION, DevConfidences
from sstream.steps.confidence.combine import combine_layers
from sstream.steps.score import score_layer
from sstream.stream.source import Source


@dataclass(frozen=True)
class Labeller:
    """Labels the untranscribed speech of a run.

    `gmm` can be the second system of a combination. `truth` holds the true transcripts, if there are any.
    """

    run: Run
    family: Family[Any]
    gmm: HybridModel = field(default_factory=HybridModel)
    truth: Layer | None = None

    def self_labels(self, name: str, teacher: Model) -> Source:
        """Decode the untranscribed speech, and weight it by the teacher's confidences."""
        run, selection = self.run, self.run.config.selection
        teacher, dev = tune(run, name, teacher)
        labels = decoded = decode(run, name, teacher, "untranscribed")
        if run.config.combine.model is not None:
            dev, words = self._combine(dev, decoded)
            labels = align(run, "align-combined", as_hybrid(teacher), "untranscribed", words)
        elif selection.name in MEASURES:
            wanted, inputs = needs([selection.name]), ConfidenceInputs()
            if "truth" in wanted:
                inputs = inputs._replace(truth=self._true_alignment(teacher))
            if "calibration" in wanted:
                inputs = inputs._replace(calibration=self.judge(as_hybrid(teacher), dev, FOR_CALIBRATION).calibration())
            labels = self._add_confidences("untranscribed", as_hybrid(teacher), decoded, [selection.name], inputs)
        lattices = self.family.lattices(run, teacher, labels, decoded)
        weighting = selection.weighting(labels, score_layer(dev).wer)
        return source_for(run, "untranscribed", labels, teacher, weighting=weighting, soft_targets=lattices)

    def taught_labels(self, words: Layer, wer: float, name: str, model: Model) -> Source:
        """Take the `words` of other recognisers, which have `wer` on dev, and weight them by their confidences.

        The seed always takes them. A student that has overtaken its teachers labels the speech itself.
        """
        run, selection = self.run, self.run.config.selection
        if name != "seed" and dev_wer(run, name, model) < wer:
            note(f"The model {name} does better on dev than its teacher, so it labels the speech itself")
            return self.self_labels(name, model)
        labels = self.family.labels(run, "align-taught", model, "untranscribed", words)
        unit = "sentence" if selection.unit == "sentence" else "word"
        weighting = selection.model_copy(update={"unit": unit, "confidence": None, "lattice_scale": None}).weighting(
            labels, wer
        )
        lattices = labels if self.family.aligns_to_lattices else None
        return source_for(run, "untranscribed", labels, model, weighting=weighting, soft_targets=lattices)

    def true_labels(self, name: str, teacher: Model) -> Source:
        """Align the true transcripts of the untranscribed speech, for the oracle."""
        return source_for(self.run, "untranscribed", self._true_alignment(teacher), teacher)

    def judge(self, teacher: HybridModel, dev: Layer, names: Sequence[str] = FOR_ANALYSIS) -> DevConfidences:
        """Return the teacher's confidences on dev, each with whether its word or frame was right."""
        inputs = ConfidenceInputs(truth=align(self.run, "confidences", teacher, "dev"))
        return DevConfidences.read(teacher, self._add_confidences("dev", teacher, dev, names, inputs))

    def _true_alignment(self, teacher: Model) -> Layer:
        return self.family.labels(self.run, "align-oracle", teacher, "untranscribed", self.truth)

    def _add_confidences(
        self, role: str, teacher: HybridModel, decoded: Layer, names: Sequence[str], inputs: ConfidenceInputs
    ) -> Layer:
        run, scale = self.run, self.run.config.selection.lattice_scale or LATTICE_SCALE
        inputs = inputs._replace(lattice_scale=scale, features=features_for(run, role, teacher))
        folder = run.stages.run("confidences", add_confidences, teacher, decoded, names, inputs, run.cluster)
        return run.layer(role, folder)

    def _combine(self, dev: Layer, untranscribed: Layer) -> list[Layer]:
        """Combine the decoded dev and untranscribed layers with the second system's decodings of the same speech."""
        run, settings = self.run, self.run.config.combine
        search = run.config.search.changed(**self.gmm.search.model_dump(include={"acoustic_scale", "determinize"}))
        partner = replace(self.gmm, search=search) if settings.model == "gmm" else read_model(str(settings.model))
        partner, partner_dev = tune(run, "partner", partner)
        partner_untranscribed = decode(run, "partner", partner, "untranscribed")
        pairs = {"dev": (dev, partner_dev), "untranscribed": (untranscribed, partner_untranscribed)}
        return [
            run.layer(role, run.stages.run("combine", combine_layers, first, second, settings.weight, run.cluster))
            for role, (first, second) in pairs.items()
        ]
