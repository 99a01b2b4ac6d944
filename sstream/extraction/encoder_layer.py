"""Choose a layer of a pretrained encoder, and fit the projection of it that tells the GMM's tied states apart best.

Each layer gets a linear classifier of phones, from a sample of the transcribed speech. If the best on dev is in the
lower half, the upper layers are for other languages than this one, and the best wins. Otherwise the deepest layer that
does about as well wins, since deeper layers know more about words, which such a classifier cannot see.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from shard_tools.audio.waveform import read_waveform
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.storage import Location
from sstream.features.encoder import FRAMES_PER_ENCODER_FRAME
from sstream.features.settings import FeatureSettings
from sstream.layers.info import read_symbols
from sstream.models.hybrid import HybridModel
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.encoder import LayeredEncoder, standardize_frames
from sstream.progress import Progress, note
from sstream.runner.runtime import Runtime
from sstream.status import Status
from sstream.tensors import Tensors

_TRAINING_SECONDS, _DEV_SECONDS = 1500, 240
_ABOUT_AS_WELL = 0.03  # as a share of dev's phones
_RIDGE = 0.01  # as a share of the mean variance
_TIE_BREAK = 1e-4
_UTTERANCES_AT_ONCE = 8


class Moments(NamedTuple):
    """The number of frames of each class, their sums [layers, classes, width], and Σ x xᵀ [layers, width, width]."""

    counts: np.ndarray
    sums: np.ndarray
    squares: np.ndarray

    def merged(self, groups: np.ndarray) -> Moments:
        """Return the moments of larger classes, given the number of the larger class that each present one joins."""
        members = np.eye(groups.max() + 1)[groups].T
        return Moments(members @ self.counts, members @ self.sums, self.squares)

    def classifiers(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each layer's weights and biases for Gaussian classes with one shared covariance."""
        means = self.sums / np.maximum(self.counts, 1)[:, None]
        within = (self.squares - means.mT @ self.sums) / self.counts.sum()
        weights = np.linalg.solve(_with_ridge(within), means.mT)
        return weights, np.log(np.maximum(self.counts, 1e-9)) - (means.mT * weights).sum(axis=1) / 2

    def discriminants(self, layer: int, count: int) -> dict[str, np.ndarray]:
        """Return the mean of a layer, and the projection onto its `count` best linear discriminants, of variance 1.

        If there are fewer classes than that, the remaining directions are those of the largest variance.
        """
        frames, sums = self.counts.sum(), self.sums[layer]
        mean = sums.sum(axis=0) / frames
        total = self.squares[layer] / frames - np.outer(mean, mean)
        between = (sums.T / np.maximum(self.counts, 1)) @ sums / frames - np.outer(mean, mean)
        directions = scipy.linalg.eigh(between + _TIE_BREAK * total, _with_ridge(total))[1][:, ::-1][:, :count]
        variances = (directions * (total @ directions)).sum(axis=0)
        projection = directions / np.sqrt(np.maximum(variances, _RIDGE))
        return {"mean": mean.astype(np.float32), "projection": projection.astype(np.float32)}


def _with_ridge(covariances: np.ndarray) -> np.ndarray:
    mean_variance = covariances.diagonal(axis1=-2, axis2=-1).mean(axis=-1)[..., None, None]
    return covariances + _RIDGE * mean_variance * np.eye(covariances.shape[-1])


def fit_encoder(
    folder: Location,
    pretrained: PretrainedModel,
    settings: FeatureSettings,
    aligned: Layer,
    dev: Layer,
    runtime: Runtime,
) -> HybridModel:
    """Save a model that has nothing but the encoder and its feature settings. Both layers are alignments."""
    encoder = LayeredEncoder.load(pretrained)
    if (settings.encoder_layer or 0) > encoder.depth:
        raise InputError(f"features.encoder_layer is {settings.encoder_layer}, but there are {encoder.depth} layers")
    encoder.keep_layers(settings.encoder_layer or encoder.depth).placed(runtime)
    with Progress("Choosing the encoder's layer"):
        moments = _moments(encoder, aligned, settings.encoder_layer or 1)
        layer = settings.encoder_layer or _best_layer(encoder, moments, dev)
    del encoder  # Placing it has rounded its weights, so they are read again.
    projection = moments.discriminants(0 if settings.encoder_layer else layer - 1, settings.bins)
    weights, info = LayeredEncoder.load(pretrained).keep_layers(layer).to_tensors()
    settings = settings.changed(encoder_layer=layer, bins=projection["projection"].shape[1])
    return (
        HybridModel(settings)
        .with_parts(folder, HybridModel.encoder.of(Tensors({**weights, **projection}, info)))
        .save(folder)
    )


def good_layer(accuracies: np.ndarray) -> int:
    """Return the number, counted from 1, of the layer to take, given the share of phones that each gets right."""
    if (best := int(accuracies.argmax()) + 1) <= len(accuracies) / 2:
        return best
    return int(np.flatnonzero(accuracies >= accuracies.max() - _ABOUT_AS_WELL)[-1]) + 1


def _moments(encoder: LayeredEncoder, aligned: Layer, first_layer: int) -> Moments:
    """The classes are the tied states."""
    hmm, moments = read_symbols(aligned).hmm, None
    utterances = _labelled_frames(encoder, aligned, _TRAINING_SECONDS, first_layer)
    while group := list(islice(utterances, _UTTERANCES_AT_ONCE)):
        frames = np.concatenate([frames for frames, _ in group], axis=1)
        layers, _, width = frames.shape
        moments = moments or Moments(
            np.zeros(hmm.pdfs), np.zeros((layers, hmm.pdfs, width)), np.zeros((layers, width, width))
        )
        pdfs = hmm.transitions.pdf[np.concatenate([labels for _, labels in group])]
        members = scipy.sparse.csr_array(
            (np.ones(len(pdfs), "f4"), (pdfs, np.arange(len(pdfs)))), (hmm.pdfs, len(pdfs))
        )
        moments.counts[:] += members.sum(axis=1)
        for layer, own in enumerate(frames):
            moments.sums[layer] += members @ own
            moments.squares[layer] += own.T @ own
    assert moments is not None
    return moments


def _best_layer(encoder: LayeredEncoder, moments: Moments, dev: Layer) -> int:
    """Whole phones are classified, and not frames, so a layer loses nothing by placing their edges differently."""
    hmm = read_symbols(dev).hmm
    weights, biases = (array.astype(np.float32) for array in moments.merged(hmm.phone_of_pdf).classifiers())
    right, total = np.zeros(encoder.depth), 0
    for frames, labels in _labelled_frames(encoder, dev, _DEV_SECONDS):
        phones = hmm.phone_of_pdf[hmm.transitions.pdf[labels]]
        starts = np.flatnonzero(np.diff(phones, prepend=-1))
        guesses = np.add.reduceat(frames @ weights + biases[:, None], starts, axis=1).argmax(axis=2)
        is_speech = hmm.is_speech[labels[starts]]
        right += (guesses == phones[starts])[:, is_speech].sum(axis=1)
        total += int(is_speech.sum())
    accuracies = right / max(total, 1)
    best, shares = good_layer(accuracies), ", ".join(f"{share:.0%}" for share in accuracies)
    note(f"The features come from the encoder's layer {best}. Its layers classify {shares} of dev's phones correctly")
    return best


def _labelled_frames(
    encoder: LayeredEncoder, aligned: Layer, seconds: float, first_layer: int = 1
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the encoder's [layers, frames, width] and each frame's label, for a sample of about `seconds`."""
    corpus = aligned.corpus
    step, seen = int(corpus.seconds / seconds) + 1, 0
    for shard in corpus.shards:
        rows = aligned.read(shard, "status", "alignment")
        for number, utterance in enumerate(corpus.utterances(shard)):
            if rows.value("status", number) != Status.OK:
                continue
            if seen % step == 0:
                waveform = read_waveform(corpus.audio(shard, utterance), encoder.sample_rate)
                frames = standardize_frames(encoder(waveform, first_layer))
                labels = rows.array("alignment", number)[::FRAMES_PER_ENCODER_FRAME][: len(frames)]
                yield frames[: len(labels)].swapaxes(0, 1), labels
            seen += 1
