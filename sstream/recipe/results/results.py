"""What a run found: its models, their error rates, and results.json."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.manifest import check_version, encode_json, read_json
from shard_tools.storage import LocalPath, Location
from sstream.confidence.columns import confidence_counts
from sstream.lang.subwords import WORD_EDGE
from sstream.models.model import Model
from sstream.progress import note
from sstream.recipe.decoding import decode, decode_file_by_file, tune
from sstream.recipe.families import family_of
from sstream.recipe.family import Student
from sstream.recipe.inputs.inputs import Inputs
from sstream.recipe.plan import weaknesses
from sstream.recipe.results import analysis
from sstream.recipe.results.caveats import find_caveats, find_overlaps
from sstream.recipe.results.run_folder import MODEL_NAMES
from sstream.recipe.run import Run
from sstream.recipe.teaching import copy_teachers
from sstream.recognisers.rescorer import RESCORING_LMS
from sstream.status import count_statuses
from sstream.steps.score import Score, score_layer

VERSION = 1


class Results:
    def __init__(self, run: Run, inputs: Inputs) -> None:
        self._run, self._inputs = run, inputs
        self._scores: dict[str, dict[str, Score]] = {}
        self._models: dict[str, Model] = {}
        self._layers: dict[str, Layer] = {}
        self._sequence: dict[str, dict[str, Any]] = {}
        self._student: Student | None = None
        self._overlaps, self._caveats = find_overlaps(run), find_caveats(run)
        for sentence in *self._overlaps, *self._caveats:
            note(sentence)

    @property
    def wer(self) -> dict[str, dict[str, float]]:
        return {name: {role: round(s.wer, 2) for role, s in found.items()} for name, found in self._scores.items()}

    def evaluate(self, name: str, model: Model, sequence: dict[str, Any] | None = None) -> Model:
        """Tune the scales on dev, and score dev and test. Returns the tuned model."""
        self._sequence |= {name: sequence} if sequence else {}
        model, layers = self._decode(name, model)
        self.score(name, layers)
        self._models[name] = model
        return model

    def score(self, name: str, layers: Mapping[str, Layer]) -> None:
        """Record the error rates of a recogniser's layers of dev and test."""
        self._layers |= {f"{name}-{role}": layer for role, layer in layers.items()}
        self._scores[name] = {role: score_layer(layer) for role, layer in layers.items()}
        note(f"The {name} model has {self._scores[name]['dev'].wer:.1f}% WER on dev")

    def record(self, student: Student) -> None:
        """Keep the student whose training data the report describes."""
        assert student.labelled.layer is not None
        self._student = student
        layers = {"transcribed": student.transcribed, "untranscribed": student.labelled.layer}
        self._layers |= {role: layer for role, layer in layers.items() if layer is not None}

    def write(self) -> dict[str, Any]:
        """Save the models, results.json and analysis.json, and return the content of results.json."""
        run, out, scores = self._run, self._run.out, self._scores
        details = family_of(run.config).analyse(run, self._models["seed"], self._layers["seed-dev"], self._student)
        if self._student:
            details["to_transcribe"] = analysis.to_transcribe(self._layers["untranscribed"])
        results = {
            "version": VERSION,
            "wer": self.wer,
            "cer": {name: {role: round(s.cer, 2) for role, s in found.items()} for name, found in scores.items()},
            "best": best_model(self.wer),
            "wer_without_rescoring": self._without_rescoring(),
            "wer_per_file": self._per_file(),
            "old_domain": run.old_domain and run.old_domain.figures(self._models),
            "vocabulary": self._vocabulary(),
            "recovery": {role: self._recovery(role) for role in scores.get("oracle", ())},
            "seconds": run.stages.seconds,
            **analysis.intervals(self._layers, list(scores)),
            "left_out": list(self._inputs.left_out),
            "overlaps": self._overlaps,
            "caveats": self._caveats,
            "warnings": weaknesses(run, self._inputs),
            "errors": {name: {role: s.to_json() for role, s in found.items()} for name, found in scores.items()},
            "scales": {name: model.scales._asdict() for name, model in self._models.items() if model.has(Model.graph)},
            "corpora": {
                role: {"location": str(each.location), "utterances": len(each), "hours": round(each.seconds / 3600, 3)}
                for role, each in run.corpora.items()
            },
            "files": self._inputs.files,
            "teachers": [str(folder) for folder in copy_teachers(run, self._inputs.teachers)],
            "transcribed_by_teacher": self._inputs.transcribed_by_teacher,
            "layers": {name: str(layer.location) for name, layer in self._layers.items()},
            **self._selection(),
            "sequence": self._sequence,
            "curves": run.curves,
            "config": run.config.model_dump(mode="json"),
        }
        if run.group.is_main:
            (out / "analysis.json").write(encode_json({"version": VERSION, **details}))
            for name, model in self._models.items():
                family_of(run.config).save(run, name, model, out / "models" / name, self.wer)
            for name in MODEL_NAMES:
                if name not in self._models and (out / "models" / name).children():
                    note(f"{out / 'models' / name} is from an earlier run. It is kept, and the report leaves it out")
            (out / "results.json").write(encode_json(results))
            self._link_layers(out)
        return results

    def _decode(self, name: str, model: Model) -> tuple[Model, dict[str, Layer]]:
        model, dev = tune(self._run, name, model)
        test = {"test": decode(self._run, name, model, "test")} if "test" in self._run.corpora else {}
        return model, {"dev": dev} | test

    def _without_rescoring(self) -> dict[str, float]:
        """Return the last model's WER with the graph's language model alone. It is empty if there is no rescoring."""
        model = self._models.get("final", self._models["seed"])
        if not any(map(model.has, RESCORING_LMS)):
            return {}
        layers = self._decode("first pass", model.without(*RESCORING_LMS))[1]
        return {role: round(score_layer(layer).wer, 2) for role, layer in layers.items()}

    def _per_file(self) -> dict[str, float]:
        """Return the best model's WER when it hears each utterance alone."""
        run, name = self._run, best_model(self.wer)
        layers = {role: decode_file_by_file(run, name, self._models[name], role) for role in run.scored_roles}
        return {role: round(score_layer(layer).wer, 2) for role, layer in layers.items()}

    def _vocabulary(self) -> dict[str, Any]:
        """Return how many of dev's words the best model's language model lacks, and how much text that had."""
        model, inputs = self._models[best_model(self.wer)], self._inputs
        words = (word.strip(WORD_EDGE) for word in model.graph.words) if model.has(Model.graph) else None
        return {
            "unknown_share": None if words is None else round(inputs.unknown_share_of_dev(words), 4),
            "has_text": inputs.has_language_model,
            "transcribed_words": inputs.transcribed_words,
        }

    def _selection(self) -> dict[str, Any]:
        """Return the entries of results.json that describe the selection of the student's training data."""
        if (student := self._student) is None:
            return {}
        assert student.labelled.labelling is not None
        weigher, roles = student.labelled.labelling.weigher, self._run.training_roles
        assert weigher is not None
        lowest = max(weigher.top.confidence if weigher.top else 0, weigher.weighting.threshold)
        selection = asdict(weigher.weighting) | {
            "student": student.name,
            "decoded_words": int(confidence_counts(self._layers["untranscribed"], "word", "word").sum()),
            "lowest_confidence": round(lowest, 4),
            "unknown_transcribed_words": student.transcribed.totals()["unknown_words"] if student.transcribed else 0,
        }
        statuses = {role: count_statuses([self._layers[role].totals()]) for role in roles}
        return {"statuses": statuses, "selection": selection}

    def _recovery(self, role: str) -> float | None:
        """Return the share of the oracle's gain that the final model reached, or None if the oracle gained nothing."""
        seed, final, oracle = (self._scores[name][role].wer for name in ("seed", "final", "oracle"))
        return round((seed - final) / (seed - oracle), 3) if oracle < seed else None

    def _link_layers(self, out: Location) -> None:
        """Link `out/layers/NAME` to each layer in the stages' folders. results.json has the full locations."""
        if not isinstance(out, LocalPath):
            return
        folder = out.path / "layers"
        with suppress(OSError):
            folder.mkdir(exist_ok=True)
            for link in filter(Path.is_symlink, list(folder.iterdir())):
                if link.readlink().is_relative_to("../stages"):
                    link.unlink()
            for name, layer in self._layers.items():
                (folder / name).symlink_to(".." / Path(str(layer.location)).relative_to(out.path))


def best_model(wer: Mapping[str, Mapping[str, float]]) -> str:
    """Name the model with the fewest errors on dev, apart from the oracle and teachers. A tie goes to the later."""
    return min((name for name in ("final", "initial", "seed") if name in wer), key=lambda name: wer[name]["dev"])


def read_results(out: Location) -> dict[str, Any]:
    """Read results.json, and fill in the keys that earlier releases did not write."""
    if not (out / "results.json").exists():
        raise InputError(f"{out} has no results.json: expected the --out of a finished selftrain")
    results = read_json(out / "results.json")
    check_version(out / "results.json", results.get("version", VERSION), VERSION)
    resampled = dict.fromkeys(results["wer"]["seed"], "utterances")
    missing: dict[str, Any] = {
        "best": best_model(results["wer"]),
        "resampled": resampled,
        "left_out": [],
        "overlaps": [],
        "caveats": [],
        "wer_per_file": {},
        "teachers": [],
        "cer": {},
        "warnings": [],
        "old_domain": None,
        "vocabulary": None,
    }
    return missing | results
