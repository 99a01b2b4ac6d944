"""Add further confidences to the best paths of a decoded layer."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from shard_tools.corpus import Shard
from shard_tools.errors import InputError
from shard_tools.layer import Layer, Row
from shard_tools.manifest import fingerprint
from shard_tools.storage import Place
from sstream.cluster.cluster import Cluster
from sstream.confidence.calibration import Calibration
from sstream.confidence.columns import column, confidence_fields
from sstream.confidence.evidence import Evidence, Truth
from sstream.confidence.measures import LEVELS, MEASURES, needs
from sstream.extraction.adapt import model_features
from sstream.lattice.codec import decode_lattice
from sstream.layers.columns import ALIGNMENT_COLUMNS
from sstream.layers.info import DecodedInfo, LayerInfo
from sstream.models.hybrid import HybridModel
from sstream.models.labels import check_targets, start_labels
from sstream.recognisers.scoring import Scoring, to_score
from sstream.runner.job import Job
from sstream.runner.phases import GpuUse, Prepared
from sstream.status import Status
from sstream.stream.feature_layer import ShardFeatures

LATTICE_SCALE = 0.3


class ConfidenceInputs(NamedTuple):
    """What some confidences need beside the decoded layer. `truth` is a layer aligned to the true transcripts."""

    lattice_scale: float = LATTICE_SCALE
    features: Layer | None = None
    truth: Layer | None = None
    calibration: Calibration | None = None

    @property
    def identity(self) -> dict[str, Any]:
        """The values that the new layer records, so that a rerun with other inputs cannot continue it."""
        weights = self.calibration and [part.weights.round(5).tolist() for part in self.calibration]
        truth = self.truth and fingerprint(self.truth.settings)
        return {"lattice_scale": self.lattice_scale, "truth": truth, "calibration": weights and fingerprint(weights)}


@dataclass(frozen=True)
class ConfidenceJob(Scoring, Job):
    source: Layer
    names: Sequence[str]
    inputs: ConfidenceInputs

    @property
    def schema(self) -> pa.Schema:
        return pa.schema(ALIGNMENT_COLUMNS | confidence_fields(LayerInfo.of(self.layer).confidences))

    @property
    def gpu_use(self) -> GpuUse:
        return GpuUse.FORWARD if "logposteriors" in needs(self.names) else GpuUse.NONE

    def prepare(self, shard: Shard, numbers: Sequence[int]) -> Iterator[Prepared]:
        wanted, inputs, info = needs(self.names), self.inputs, DecodedInfo.of(self.source)
        decoded = self.source.read(shard)
        copied = [name for name in self.schema.names if name in decoded.table.column_names]
        truth = inputs.truth and inputs.truth.read(shard, "words", "alignment")
        features = ShardFeatures(inputs.features, shard) if inputs.features and "logposteriors" in wanted else None
        for number in numbers:
            row = {name: decoded.value(name, number) for name in copied}
            said = truth.value("words", number) if truth else None
            if row["status"] != Status.OK or (truth and said is None):
                yield row | {"status": Status.UNALIGNED if row["status"] == Status.OK else row["status"]}
                continue
            lattice = "lattice" in wanted and decoded.bulky("lattice", number)
            evidence = Evidence(
                self.model.hmm,
                row["words"],
                decoded.array("word_starts", number),
                decoded.array("word_ends", number),
                decoded.array("alignment", number),
                decoded.array(column("word"), number),
                scales=info.scales,
                lattice_scale=inputs.lattice_scale,
                cased_words=frozenset(info.cased_words),
                lattice=decode_lattice(lattice) if lattice else None,
                logposteriors=None,
                truth=Truth(said or [], truth.array("alignment", number)) if truth else None,
                calibration=inputs.calibration,
            )
            yield to_score(features, number, (row, evidence)) if features else self._with_confidences(row, evidence)

    def finish(self, loglikes: np.ndarray, context: tuple[Row, Evidence], /) -> Row:
        """Add the network's log-posterior of the best path's tied state at each frame to the evidence."""
        row, evidence = context
        pdfs = self.model.hmm.transitions.pdf[evidence.labels]
        frames = np.minimum(np.arange(len(pdfs)), len(loglikes) - 1)
        logposteriors = np.minimum(loglikes[frames, pdfs] + self.model.network.log_priors.numpy()[pdfs], 0)
        return self._with_confidences(row, replace(evidence, logposteriors=logposteriors))

    def _with_confidences(self, row: Row, evidence: Evidence) -> Row:
        return row | {column(name): np.asarray(MEASURES[name].compute(evidence), np.float32) for name in self.names}


def add_confidences(
    place: Place, model: HybridModel, source: Layer, names: Sequence[str], inputs: ConfidenceInputs, cluster: Cluster
) -> Layer:
    """Write a layer with the confidences `names`, and all the columns of `source` except its lattices."""
    stored = DecodedInfo.of(source).confidences
    check_targets(source, model)
    names = [name for name in dict.fromkeys(names) if name in MEASURES]
    if "logposteriors" in needs(names) and not model.has(HybridModel.weights):
        raise InputError("the model has no network, whose posteriors these confidences need")
    settings = {"source": fingerprint(source.settings), "confidences": {name: LEVELS[name] for name in names} | stored}
    layer = start_labels(model, source.corpus, place, "confidences", **settings, **inputs.identity)
    if "logposteriors" in needs(names) and inputs.features is None:
        features = model_features(layer.location / "speakers", model, source.corpus, cluster, False)
        inputs = inputs._replace(features=features)
    return cluster.run(ConfidenceJob(layer, model, source, names, inputs), "Confidences")
