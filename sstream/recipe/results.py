"""What a run found: its models, their error rates, and results.json."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Any

from shard_tools.layer import Layer
from shard_tools.manifest import encode_json
from shard_tools.storage import LocalPath, Location
from sstream.confidence.columns import confidence_counts
from sstream.models.model import Model
from sstream.progress import note
from sstream.recipe.run import Run
from sstream.recipe.score import Score, score_layer
from sstream.report.page import write_report
from sstream.status import count_statuses
from sstream.stream.source import Source

VERSION = 1


class Results:
    def __init__(self, run: Run, out: Location) -> None:
        self._run, self._out = run, out
        self._scores: dict[str, dict[str, Score]] = {}
        self._models: dict[str, Model] = {}
        self._layers: dict[str, Layer] = {}
        self._extra: dict[str, Any] = {}

    def wer(self, name: str, role: str) -> float:
        return self._scores[name][role].wer

    def evaluate(self, name: str, model: Model) -> Model:
        """Tune the scales on dev, and score dev and test. Returns the tuned model, which is saved under `name`."""
        model, dev = self._run.tune(name, model)
        layers = {"dev": dev}
        if "test" in self._run.corpora:
            layers["test"] = self._run.decode(name, model, "test")
        self._layers |= {f"{name}-{role}": layer for role, layer in layers.items()}
        self._scores[name] = {role: score_layer(layer) for role, layer in layers.items()}
        note(f"The {name} model has {self.wer(name, 'dev'):.1f}% WER on dev")
        self._models[name] = model
        if self._run.team.leads:
            model.save(self._out / "models" / name)
        return model

    def record_data(self, transcribed: Layer, selected: Source, share: float) -> None:
        assert selected.labelling is not None
        decoded, weigher = selected.labelling.layer, selected.labelling.weigher
        layers = {"transcribed": transcribed, "untranscribed": decoded}
        self._layers |= layers
        self._extra["statuses"] = {role: count_statuses(layer.summaries()) for role, layer in layers.items()}
        self._extra["selection"] = {
            "decoded_words": int(confidence_counts(decoded, "word", "word").sum()),
            "top_percent": round(100 * share, 2),
            "lowest_confidence": weigher and weigher.top and round(weigher.top.confidence, 4),
            "unknown_transcribed_words": sum(summary["unknown_words"] for summary in transcribed.summaries()),
        }

    def write(self) -> dict[str, Any]:
        run, scores = self._run, self._scores
        results = {
            "version": VERSION,
            "wer": {name: {role: round(s.wer, 2) for role, s in found.items()} for name, found in scores.items()},
            "recovery": {role: self._recovery(role) for role in scores.get("oracle", ())},
            "seconds": run.stages.seconds,
            "errors": {name: {role: s.to_json() for role, s in found.items()} for name, found in scores.items()},
            "scales": {name: model.scales._asdict() for name, model in self._models.items()},
            "corpora": {
                role: {
                    "location": str(corpus.location),
                    "utterances": len(corpus),
                    "hours": round(corpus.seconds / 3600, 3),
                }
                for role, corpus in run.corpora.items()
            },
            "layers": {name: str(layer.location) for name, layer in self._layers.items()},
            **self._extra,
            "curves": run.curves,
            "config": run.config.model_dump(),
        }
        if run.team.leads:
            (self._out / "results.json").write(encode_json(results))
            write_report(results, self._out)
            self._link_layers()
        return results

    def _recovery(self, role: str) -> float | None:
        """None where the oracle is no better than the seed, since there is then nothing to recover."""
        seed, final, oracle = (self.wer(name, role) for name in ("seed", "final", "oracle"))
        return round((seed - final) / (seed - oracle), 3) if oracle < seed else None

    def _link_layers(self) -> None:
        """Short names for the layers in the stages' folders. results.json has the full ones."""
        if not isinstance(self._out, LocalPath):
            return
        folder = self._out.path / "layers"
        with suppress(OSError):
            folder.mkdir(exist_ok=True)
            for link in filter(Path.is_symlink, list(folder.iterdir())):
                link.unlink()
            for name, layer in self._layers.items():
                (folder / name).symlink_to(".." / Path(str(layer.location)).relative_to(self._out.path))
