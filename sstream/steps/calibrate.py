"""Confidences on a development set beside what was right: to fit calibrations, and to judge each confidence."""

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
from sstream.models.layer_info import LayerInfo
from sstream.models.model import Model
from sstream.status import Status

FOR_CALIBRATION = ("oracle_word", "oracle_state", "scaled_frame")
FOR_ANALYSIS = (*FOR_CALIBRATION, *(name for name, measure in MEASURES.items() if "logposteriors" in measure.needs))

_FOLDS = 8
_MAX_HOURS = 10

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class DevConfidences:
    """Columns with a value for each word, and for each frame: every confidence, `right`, `speaker` and `unit`."""

    model: Model
    words: Columns
    frames: Columns

    @classmethod
    def read(cls, model: Model, layer: Layer) -> DevConfidences:
        """`layer` has the confidences `FOR_CALIBRATION`. Of a large one, every few shards are used."""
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
        return cls(
            model, *({key: np.concatenate([p[key] for p in found]) for key in found[0]} for found in parts.values())
        )

    def calibration(self) -> Calibration:
        return Calibration(self._word_fitter()(self.words), self._fit_frames(self.frames))

    def quality(self) -> dict[str, dict[str, Any]]:
        """For each level, the figures of each confidence. Calibrations are judged on speakers that they did not see."""
        words, frames = dict(self.words), dict(self.frames)
        if words["speaker"].any():
            if self.model.has(Model.lexicon) and self.model.has(Model.lm):
                words["calibrated_word"] = _cross_validate(self._word_fitter(), self.words, "word")
            frames["calibrated_frame"] = _cross_validate(self._fit_frames, self.frames, "scaled_frame")
        return {
            level: {
                name: judge(values, found["right"])
                for name, values in found.items()
                if name not in ("right", "unit", "speaker")
            }
            for level, found in (("word", words), ("frame", frames))
        }

    def _word_fitter(self) -> Callable[[Columns], WordCalibration]:
        facts = word_facts(self.model.graph.words, self.model.lexicon, self.model.lm)
        return lambda words: WordCalibration.fit(facts, words["unit"].tolist(), words["word"], words["right"])

    def _fit_frames(self, frames: Columns) -> FrameCalibration:
        return FrameCalibration.fit(self.model.hmm, frames["unit"], frames["scaled_frame"], frames["right"])


def _cross_validate(fit: Callable[[Columns], Any], columns: Columns, raw: str) -> np.ndarray:
    folds, calibrated = columns["speaker"] % _FOLDS, np.empty(len(columns[raw]))
    for held in (folds == fold for fold in np.unique(folds)):
        calibration = fit({name: values[~held] for name, values in columns.items()})
        calibrated[held] = calibration(columns["unit"][held], columns[raw][held])
    return calibrated
