"""A teacher's labels for the untranscribed speech: its words, how sure they are, and how much each counts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from shard_tools.layer import Layer
from sstream.confidence.measures import MEASURES, needs
from sstream.models.model import Model
from sstream.recipe.run import Run
from sstream.recipe.stages import layer_key
from sstream.steps.calibrate import FOR_ANALYSIS, FOR_CALIBRATION, DevConfidences
from sstream.steps.combine import combine_layers
from sstream.steps.confidences import LATTICE_SCALE, ConfidenceInputs, add_confidences
from sstream.steps.score import score_layer
from sstream.stream.source import Source


@dataclass(frozen=True)
class Labeller:
    """`gmm` can be the second system of a combination. `truth` has the true transcripts, if there are any."""

    run: Run
    gmm: Model = field(default_factory=Model)
    truth: Layer | None = None

    def self_labels(self, name: str, teacher: Model) -> Source:
        run, selection = self.run, self.run.config.selection
        teacher, dev = run.tune(name, teacher)
        labels = lattices = run.decode(name, teacher, "untranscribed")
        if run.config.combine.model is not None:
            dev, words = self._combine(dev, lattices)
            labels = run.align("align-combined", teacher, "untranscribed", words)
        elif selection.name in MEASURES:
            wanted = needs([selection.name])
            aids = ConfidenceInputs(
                truth=self._true_alignment(teacher) if "truth" in wanted else None,
                calibration=self.judge(teacher, dev, FOR_CALIBRATION).calibration()
                if "calibration" in wanted
                else None,
            )
            labels = self._add_confidences("untranscribed", teacher, lattices, [selection.name], aids)
        # LF-MMI takes its supervision from where soft targets would come from.
        other = lattices if selection.soft_targets else None
        if run.config.criterion.kind == "lfmmi":
            best_words = run.config.lfmmi.supervision == "best_words"
            other = (
                labels
                if labels.kind == "aligned"
                else run.align("align-words", teacher, "untranscribed", lattices)
                if best_words
                else lattices
            )
        weighting = selection.weighting(labels, score_layer(dev).wer)
        return run.source("untranscribed", labels, teacher, weighting=weighting, soft_targets=other)

    def true_labels(self, name: str, teacher: Model) -> Source:
        return self.run.source("untranscribed", self._true_alignment(teacher), teacher)

    def judge(self, teacher: Model, dev: Layer, names: Sequence[str] = FOR_ANALYSIS) -> DevConfidences:
        """The teacher's confidences on dev, beside what was right."""
        aids = ConfidenceInputs(truth=self.run.align("confidences", teacher, "dev"))
        return DevConfidences.read(teacher, self._add_confidences("dev", teacher, dev, names, aids))

    def _true_alignment(self, teacher: Model) -> Layer:
        return self.run.align("align-oracle", teacher, "untranscribed", self.truth)

    def _add_confidences(
        self, role: str, teacher: Model, decoded: Layer, names: Sequence[str], aids: ConfidenceInputs
    ) -> Layer:
        run, scale = self.run, self.run.config.selection.lattice_scale or LATTICE_SCALE
        aids = aids._replace(lattice_scale=scale, features=run.features(role, teacher))
        inputs: list[object] = [layer_key(decoded), names, aids.identity]
        return run.layer(
            "confidences", role, inputs, lambda out: add_confidences(teacher, decoded, out, names, aids, run.cluster)
        )

    def _combine(self, dev: Layer, untranscribed: Layer) -> tuple[Layer, Layer]:
        run, settings = self.run, self.run.config.combine
        partner = (
            replace(self.gmm, search=run.config.search) if settings.model == "gmm" else Model.open(str(settings.model))
        )
        partner, partner_dev = run.tune("partner", partner)

        def combine(role: str, first: Layer, second: Layer) -> Layer:
            inputs: list[object] = [layer_key(first), layer_key(second), settings.weight]
            return run.layer(
                "combine", role, inputs, lambda out: combine_layers(first, second, settings.weight, out, run.cluster)
            )

        return combine("dev", dev, partner_dev), combine(
            "untranscribed", untranscribed, run.decode("partner", partner, "untranscribed")
        )
