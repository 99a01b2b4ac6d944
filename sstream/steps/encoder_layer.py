"""Choose the layer of a pretrained encoder that tells phones apart best, and fit a projection of it.

Each layer gets a linear classifier of phones, from a sample of the transcribed speech. The one that classifies the
most frames of dev correctly wins.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from shard_tools.audio import read_waveform
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.storage import Location
from sstream.features.settings import FeatureSettings
from sstream.models.layer_info import read_symbols
from sstream.models.model import Model
from sstream.models.tensors import Tensors
from sstream.pretrained.encoder import FRAMES_PER_ENCODER_FRAME, Encoder
from sstream.progress import Progress, note
from sstream.status import Status

_TRAINING_SECONDS, _DEV_SECONDS = 600, 240
_RIDGE = 1e-3


class Moments(NamedTuple):
    """The number of frames of each phone, their sums [layers, phones, width], and Σ x xᵀ [layers, width, width]."""

    counts: np.ndarray
    sums: np.ndarray
    squares: np.ndarray

    def classifiers(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights and biases of linear discriminant analysis: Gaussians with one shared covariance."""
        means = self.sums / np.maximum(self.counts, 1)[:, None]
        within = (self.squares - means.mT @ self.sums) / self.counts.sum() + _RIDGE * np.eye(means.shape[2])
        weights = np.linalg.solve(within, means.mT)
        return weights, np.log(np.maximum(self.counts, 1e-9)) - (means.mT * weights).sum(axis=1) / 2

    def whitening(self, layer: int, width: int) -> dict[str, np.ndarray]:
        """Return the mean of a layer, and the projection onto its `width` largest principal components."""
        mean = self.sums[layer].sum(axis=0) / self.counts.sum()
        variances, axes = np.linalg.eigh(self.squares[layer] / self.counts.sum() - np.outer(mean, mean))
        projection = (axes / np.sqrt(variances.clip(0) + _RIDGE))[:, ::-1][:, :width]
        return {"mean": mean.astype(np.float32), "projection": projection.astype(np.float32)}


def fit_encoder(folder: Location, pretrained: Model, settings: FeatureSettings, aligned: Layer, dev: Layer) -> Model:
    """Save a model that has nothing but the encoder and its feature settings. Both layers are alignments."""
    encoder = Encoder.load(pretrained)
    if (settings.encoder_layer or 0) > encoder.depth:
        raise InputError(f"features.encoder_layer is {settings.encoder_layer}, but there are {encoder.depth} layers")
    with Progress("Choosing the encoder's layer"):
        moments = _moments(encoder, aligned)
        layer = settings.encoder_layer or _best_layer(encoder, moments, dev)
    whitening, (weights, info) = moments.whitening(layer - 1, settings.bins), encoder.to_tensors(layer)
    settings = settings.changed(encoder_layer=layer, bins=whitening["projection"].shape[1])
    return Model(settings).with_parts(folder, Model.encoder.of(Tensors({**weights, **whitening}, info))).save(folder)


def _moments(encoder: Encoder, aligned: Layer) -> Moments:
    one_hot, totals = np.eye(read_symbols(aligned).hmm.phones.base_ids.max() + 1, dtype=np.float32), [0.0] * 3
    for frames, phones in _labelled_frames(encoder, aligned, _TRAINING_SECONDS):
        terms = one_hot[phones].sum(axis=0), one_hot[phones].T @ frames, frames.mT @ frames
        totals = [total + term.astype(np.float64) for total, term in zip(totals, terms, strict=True)]
    return Moments(*map(np.asarray, totals))


def _best_layer(encoder: Encoder, moments: Moments, dev: Layer) -> int:
    weights, biases = (array.astype(np.float32) for array in moments.classifiers())
    right, total = np.zeros(encoder.depth), 0
    for frames, phones in _labelled_frames(encoder, dev, _DEV_SECONDS):
        right += ((frames @ weights + biases[:, None]).argmax(axis=2) == phones).sum(axis=1)
        total += len(phones)
    best, shares = int(right.argmax()) + 1, ", ".join(f"{count / total:.0%}" for count in right)
    note(f"The features come from the encoder's layer {best}. Its layers classify {shares} of dev's frames correctly")
    return best


def _labelled_frames(encoder: Encoder, aligned: Layer, seconds: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the encoder's [layers, frames, width] and each frame's phone, for a sample of about `seconds`."""
    corpus, hmm = aligned.corpus, read_symbols(aligned).hmm
    step, seen = int(corpus.seconds / seconds) + 1, 0
    for shard in corpus.shards:
        rows = aligned.read(shard, "status", "alignment")
        for number, utterance in enumerate(corpus.utterances(shard)):
            if rows.value("status", number) != Status.OK:
                continue
            if seen % step == 0:
                frames = encoder(read_waveform(corpus.audio(shard, utterance), encoder.sample_rate))
                labels = rows.array("alignment", number)[::FRAMES_PER_ENCODER_FRAME][: len(frames)]
                yield frames[: len(labels)].swapaxes(0, 1), hmm.phones.base_ids[hmm.transitions.phone[labels]]
            seen += 1
