"""Compare confidences on a development set with the truth, to fit calibrations and to evaluate each confidence."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from shard_tools.errors import InputError
from shard_tools.layer import Layer
from sstream.confidence.calibration import Calibration, FrameCalibration, WordCalibration, word_facts
from sstream.confidence.columns import column
from sstream.confidence.measures import MEASURES
from sstream.confidence.quality import judge
from sstream.layers.info import LayerInfo
from sstream.models.hybrid import HybridModel
from sstream.models.model import Model
from sstream.status import Status

FOR_CALIBRATION = ("oracle_word", "oracle_state", "scaled_frame")
FOR_ANALYSIS = (*FOR_CALIBRATION, *(name for name, measure in MEASURES.items() if "logposteriors" in measure.needs))

_FOLDS = 8
_MAX_HOURS = 10

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class DevConfidences:
    """The confidences of a development set, in columns with one value per word or one per frame.

    Besides each confidence, there are the columns `right`, `speaker`, and `unit`, which is the word or tied state.
    """

    model: HybridModel
    words: Columns
    frames: Columns

    @classmethod
    def read(cls, model: HybridModel, layer: Layer) -> DevConfidences:
        """Read a layer that has the confidences `FOR_CALIBRATION`. A large layer is sampled by shard."""
        parts: dict[str, list[Columns]] = {"word": [], "frame": []}
        speakers: dict[str, int] = {}
        levels = LayerInfo.of(layer).confidences
        for shard in layer.corpus.shards[:: int(layer.corpus.seconds / 3600 / _MAX_HOURS) + 1]:
            rows = layer.read(shard)
            for number, utterance in enumerate(layer.corpus.utterances(shard)):
                if rows.value("status", number) != Status.OK:
                    continue
                units = {"word": np.array(rows.value("words", number), object)}
                units["frame"] = model.hmm.transitions.pdf[rows.array("alignment", number)]
                for level, unit in units.items():
                    names = [name for name, own in levels.items() if own == level]
                    found = {name: rows.array(column(name), number) for name in names}
                    found["right"] = found.pop("oracle_word" if level == "word" else "oracle_state") > 0
                    found |= {"sentence": np.full(len(unit), found["word"].mean())} if level == "word" else {}
                    speaker = speakers.setdefault(utterance.speaker, len(speakers))
                    parts[level].append(found | {"unit": unit, "speaker": np.full(len(unit), speaker)})
        if not speakers:
            raise InputError(f"no utterance of {layer.corpus.location} was both recognised and aligned")
        words, frames = ({key: np.concatenate([p[key] for p in each]) for key in each[0]} for each in parts.values())
        return cls(model, words, frames)

    def calibration(self) -> Calibration:
        return Calibration(self._word_fitter()(self.words), self._fit_frames(self.frames))

    def quality(self) -> dict[str, dict[str, Any]]:
        """Evaluate each confidence of words and of frames. Calibrations are evaluated on held-out speakers."""
        words, frames = dict(self.words), dict(self.frames)
        if words["speaker"].any():
            if self.model.has(Model.lexicon) and self.model.has(Model.lm):
                words["calibrated_word"] = _cross_validate(self._word_fitter(), self.words, "word")
            frames["calibrated_frame"] = _cross_validate(self._fit_frames, self.frames, "scaled_frame")
        return {"word": _judge_all(words), "frame": _judge_all(frames)}

    def _word_fitter(self) -> Callable[[Columns], WordCalibration]:
        model = self.model
        facts = {} if model.has_subwords else word_facts(model.graph.words, model.lexicon, model.lm)
        return lambda words: WordCalibration.fit(facts, words["unit"].tolist(), words["word"], words["right"])

    def _fit_frames(self, frames: Columns) -> FrameCalibration:
        return FrameCalibration.fit(self.model.hmm, frames["unit"], frames["scaled_frame"], frames["right"])


def _judge_all(columns: Columns) -> dict[str, Any]:
    names = (name for name in columns if name not in ("right", "unit", "speaker"))
    return {name: judge(columns[name], columns["right"]) for name in names}


def _cross_validate(fit: Callable[[Columns], Any], columns: Columns, raw: str) -> np.ndarray:
    """Calibrate the confidence `raw`, each fold of speakers with a calibration fitted on the other folds."""
    folds, calibrated = columns["speaker"] % _FOLDS, np.empty(len(columns[raw]))
    for held in (folds == fold for fold in np.unique(folds)):
        calibration = fit({name: values[~held] for name, values in columns.items()})
        calibrated[held] = calibration(columns["unit"][held], columns[raw][held])
    return calibrated
