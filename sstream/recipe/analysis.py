"""The figures that explain a run. None of them steers it."""

from __future__ import annotations

import base64
import io
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import soundfile

from shard_tools.audio import read_waveform
from shard_tools.corpus import Shard
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from sstream.models.model import Model
from sstream.progress import note
from sstream.recipe.labelling import Labeller
from sstream.recipe.run import Run
from sstream.status import Status
from sstream.steps.score import utterance_errors
from sstream.stream.examples import Labelling, ShardLabels
from sstream.stream.source import Source
from sstream.stream.utterance_view import view_utterance

_RESAMPLES = 1000
_SURVEYED_SHARDS = 100
_SAMPLES, _SAMPLE_SECONDS, _SAMPLE_RATE = 6, 20.0, 16000


def intervals(layers: Mapping[str, Layer], models: Sequence[str]) -> dict[str, dict[str, list[float]]]:
    """95% intervals of each model's WER, and of the final model's `gain` on the seed, by resampling utterances."""
    found: dict[str, dict[str, list[float]]] = {}
    for role in (role for role in ("dev", "test") if f"seed-{role}" in layers):
        counts = {name: utterance_errors(layers[f"{name}-{role}"]) for name in models}
        words, rng = counts["seed"][:, 0], np.random.default_rng(0)
        errors = np.array([own[:, 1:].sum(axis=1) for own in counts.values()])
        draws = (rng.integers(len(words), size=len(words)) for _ in range(_RESAMPLES))
        wers = dict(
            zip(
                models,
                np.transpose([100 * errors[:, at].sum(axis=1) / max(words[at].sum(), 1) for at in draws]),
                strict=True,
            )
        )
        wers |= {"gain": wers["seed"] - wers["final"]} if "final" in wers else {}
        for name, values in wers.items():
            found.setdefault(name, {})[role] = np.percentile(values, [2.5, 97.5]).round(2).tolist()
    return found


def confidence_quality(labeller: Labeller, seed: Model, dev: Layer) -> dict[str, Any]:
    try:
        return labeller.judge(seed, dev).quality()
    except InputError as error:
        note(f"The report goes without an analysis of confidences: {error}")
        return {}


def training_data(run: Run, seed: Model, transcribed: Layer, labelled: Source) -> dict[str, Any]:
    assert labelled.labelling is not None
    if transcribed.settings["tree"] != seed.hmm.fingerprint:  # LF-MMI learns from alignments under the GMM's tree
        transcribed = run.align("align", seed, "transcribed")
    untranscribed = labelled.labelling._replace(lattices=None)
    data = {"transcribed": survey(Labelling(transcribed, seed.hmm)), "untranscribed": survey(untranscribed)}
    return {"data": data, "samples": _samples(untranscribed)}


def survey(labelling: Labelling) -> dict[str, Any]:
    """The hours kept, and dropped for each reason; and the frames in each tied state. A large corpus is sampled."""
    layer, hmm = labelling.layer, labelling.hmm
    assert hmm is not None
    shards = _spread(layer.corpus.shards, _SURVEYED_SHARDS)
    seconds = dict[str, float]()
    states = np.zeros(hmm.pdfs, np.int64)
    for shard in shards:
        utterances = layer.corpus.utterances(shard)
        rows = layer.read(shard, "status", "alignment")
        labels = ShardLabels(labelling, shard, [utterance.id for utterance in utterances])
        for number, utterance in enumerate(utterances):
            shares = {rows.value("status", number): 1.0}
            if Status.OK in shares:
                tracks = labels.tracks(number, 0)
                unknown = float(hmm.is_garbage[rows.array("alignment", number)].mean())
                kept = float(tracks["weights"].mean())
                shares = {"kept": kept, "unknown_words": unknown, "low_confidence": max(1 - kept - unknown, 0)}
                states += np.bincount(tracks["targets"], minlength=hmm.pdfs)
            for reason, share in shares.items():
                seconds[reason] = seconds.get(reason, 0) + share * utterance.seconds
    scale = layer.corpus.seconds / sum(shard.seconds for shard in shards) / 3600
    hours = {reason: round(scale * total, 5) for reason, total in Counter(seconds).most_common() if total > 0.005}
    return {"hours": hours, "sampled": len(shards) < len(layer.corpus.shards), "states": states.tolist()}


def _samples(labelling: Labelling) -> list[dict[str, Any]]:
    """From shards across the corpus, the longest utterance that is short enough to listen to."""
    corpus, samples = labelling.layer.corpus, []
    for shard in _spread(corpus.shards, _SAMPLES):
        utterances, rows = corpus.utterances(shard), labelling.layer.read(shard, "status")
        usable = [
            n for n, u in enumerate(utterances) if rows.value("status", n) == Status.OK and u.seconds <= _SAMPLE_SECONDS
        ]
        if usable:
            number = max(usable, key=lambda n: utterances[n].seconds)
            sample = view_utterance(labelling, shard, number)
            samples.append(
                sample
                | {"audio": _mp3(corpus.audio(shard, utterances[number])) if utterances[number].sample_rate else None}
            )
    return samples


def _mp3(audio: bytes) -> str:
    buffer = io.BytesIO()
    soundfile.write(buffer, read_waveform(audio, _SAMPLE_RATE), _SAMPLE_RATE, format="MP3")
    return base64.b64encode(buffer.getvalue()).decode()


def _spread(shards: Sequence[Shard], count: int) -> list[Shard]:
    return [shards[n] for n in np.unique(np.arange(count) * len(shards) // count)]
