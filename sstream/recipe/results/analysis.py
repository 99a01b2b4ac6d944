"""Compute the figures that explain a run in its report. They have no effect on training."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from shard_tools.audio.waveform import mp3_for_a_page
from shard_tools.corpus import Shard
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from sstream.exports.to_transcribe import most_useful
from sstream.layers.info import AlignmentInfo
from sstream.models.hybrid import HybridModel
from sstream.progress import note
from sstream.recipe.decoding import align
from sstream.recipe.labelling import Labeller
from sstream.recipe.run import Run
from sstream.status import Status
from sstream.steps.score import utterance_errors
from sstream.stream.examples import Labelling, ShardLabels
from sstream.stream.source import Source
from sstream.stream.utterance_view import view_utterance

_RESAMPLES, _MIN_SPEAKERS = 1000, 8
_SURVEYED_SHARDS, _TO_TRANSCRIBE = 100, 10
_SAMPLES, _SAMPLE_SECONDS = 6, 20.0


def intervals(layers: Mapping[str, Layer], models: Sequence[str]) -> dict[str, Any]:
    """Return 95% bootstrap `intervals` of each model's WER and of the final model's gain, and what was `resampled`.

    A speaker's errors are correlated, so whole speakers are resampled if there are enough of them.
    """
    found: dict[str, Any] = {"intervals": defaultdict(dict), "resampled": {}}
    for role in (role for role in ("dev", "test") if f"seed-{role}" in layers):
        names = [utterance.speaker for utterance in layers[f"seed-{role}"].corpus if utterance.text is not None]
        by_speaker = _MIN_SPEAKERS <= len(set(names)) < len(names)  # A file with no speaker is named as its own.
        found["resampled"][role] = "speakers" if by_speaker else "utterances"
        units = np.unique(names, return_inverse=True)[1] if by_speaker else np.arange(len(names))
        wers = {name: _resampled_wers(utterance_errors(layers[f"{name}-{role}"]), units) for name in models}
        if "final" in wers:
            wers["gain"] = wers["seed"] - wers["final"]
        for name, values in wers.items():
            found["intervals"][name][role] = np.percentile(values, [2.5, 97.5]).round(2).tolist()
    return found | {"intervals": dict(found["intervals"])}


def _resampled_wers(counts: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Return the WER of each bootstrap sample. `units` gives each utterance's speaker, or its own number.

    The random seed is fixed, so all models get the same draws and their differences are paired.
    """
    words, errors = np.bincount(units, counts[:, 0]), np.bincount(units, counts[:, 1:].sum(axis=1))
    rng = np.random.default_rng(0)
    draws = (rng.integers(len(words), size=len(words)) for _ in range(_RESAMPLES))
    return np.array([100 * errors[drawn].sum() / max(words[drawn].sum(), 1) for drawn in draws])


def confidence_quality(labeller: Labeller, seed: HybridModel, dev: Layer) -> dict[str, Any]:
    """Measure how well each confidence predicts errors on dev. On failure, tell the user and return no figures."""
    try:
        return labeller.judge(seed, dev).quality()
    except InputError as error:
        note(f"The report goes without an analysis of confidences: {error}")
        return {}


def training_data(run: Run, seed: HybridModel, transcribed: Layer, labelled: Source) -> dict[str, Any]:
    """Return the report's survey of both training corpora, and its sample utterances."""
    assert labelled.labelling is not None
    if AlignmentInfo.of(transcribed).tree != seed.hmm.fingerprint:  # LF-MMI learns from alignments under the GMM's tree
        transcribed = align(run, "align", seed, "transcribed")
    untranscribed = labelled.labelling._replace(lattices=None)
    data = {"transcribed": survey(Labelling(transcribed, seed.hmm)), "untranscribed": survey(untranscribed)}
    return {"data": data, "samples": _samples(untranscribed)}


def to_transcribe(layer: Layer) -> list[dict[str, Any]]:
    """Return the report's list of utterances to transcribe next, from a sample of a large corpus."""
    found = []
    for doubt, shard, each, draft in most_useful(layer, _TO_TRANSCRIBE, _spread(layer.corpus.shards, _SURVEYED_SHARDS)):
        is_playable = each.sample_rate and each.seconds <= _SAMPLE_SECONDS
        audio = mp3_for_a_page(layer.corpus.audio(shard, each)) if is_playable else None
        found.append({"id": each.id, "speaker": each.speaker, "doubt": round(doubt, 3), "draft": draft, "audio": audio})
    return found


def survey(labelling: Labelling) -> dict[str, Any]:
    """Count the hours kept, the hours dropped for each reason, and each tied state's frames.

    Only a sample of the shards of a large corpus is read.
    """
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
    """From each of a few shards across the corpus, take the longest utterance that is short enough to listen to."""
    corpus, samples = labelling.layer.corpus, []
    for shard in _spread(corpus.shards, _SAMPLES):
        utterances, rows = corpus.utterances(shard), labelling.layer.read(shard, "status")
        short = (n for n, utterance in enumerate(utterances) if utterance.seconds <= _SAMPLE_SECONDS)
        if usable := [n for n in short if rows.value("status", n) == Status.OK]:
            number = max(usable, key=lambda n: utterances[n].seconds)
            audio = mp3_for_a_page(corpus.audio(shard, utterances[number])) if utterances[number].sample_rate else None
            samples.append(view_utterance(labelling, shard, number) | {"audio": audio})
    return samples


def _spread(shards: Sequence[Shard], count: int) -> list[Shard]:
    """Pick at most `count` evenly spaced shards."""
    return [shards[n] for n in np.unique(np.arange(count) * len(shards) // count)]
