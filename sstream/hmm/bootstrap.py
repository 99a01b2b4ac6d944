"""Train a triphone GMM system from a flat start, given only transcribed speech and a lexicon."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from sstream.features.frontend import add_deltas
from sstream.features.frontends import frontend_for
from sstream.features.settings import FeatureSettings, Transform
from sstream.features.splice import apply_affine, compose, splice
from sstream.hmm.gmm import Gmm
from sstream.hmm.hmm import Hmm
from sstream.hmm.phones import Phones
from sstream.hmm.pronunciations import estimate_pronunciations
from sstream.hmm.speakers.adaptation import Adaptation
from sstream.hmm.speakers.fmllr import estimate_mllt
from sstream.hmm.speakers.lda import estimate_lda
from sstream.hmm.speakers.subspace import speaker_directions
from sstream.hmm.viterbi_training import Transcribed, ViterbiTraining
from sstream.lang.lexicon import Lexicon
from sstream.settings import Settings

_TRANSFORM_PASSES = (1, 3, 5, 10)  # after these passes of a stage, its transforms are estimated again
_MLLT_FRAMES = 100_000


class GmmSettings(Settings):
    transform: Transform = Field(
        default="fmllr", description="The feature transform of the GMMs. Ignored if the network's features have one."
    )
    tied_states: PositiveInt | None = Field(
        default=None, description="The tree has this many leaves; by default 1.3 √frames."
    )
    gaussians: PositiveInt | None = Field(
        default=None, description="The number of Gaussians in the triphone system; by default 5 per tied state."
    )
    monophone_passes: PositiveInt = Field(default=30, description="The number of EM passes from the flat start.")
    triphone_passes: PositiveInt = Field(default=15, description="The number of EM passes after each tree is built.")
    pronunciation_probabilities: bool = Field(
        default=False, description="Estimate pronunciation probabilities from the final GMM alignments."
    )
    max_hours: PositiveFloat = Field(default=10, description="The GMMs train in memory, on at most this much speech.")

    def passes(self, transform: Transform) -> int:
        """Return the total number of EM passes that `bootstrap` makes for this kind of transform."""
        return self.monophone_passes + self.triphone_passes * {"none": 1, "lda": 2, "fmllr": 3}[transform]


class GmmSystem(NamedTuple):
    hmm: Hmm
    gmm: Gmm
    lexicon: Lexicon
    adaptation: Adaptation | None


def bootstrap(
    speech: Sequence[Transcribed],
    lexicon: Lexicon,
    phones: Phones,
    features: FeatureSettings,
    settings: GmmSettings,
    seed: int,
    advance: Callable[[int], object] = lambda passes: None,
) -> GmmSystem:
    """Train monophones, then triphones, then LDA+MLLT and fMLLR systems if `features.transform` asks for them.

    The features in `speech` are normalised, and have neither deltas nor a transform. `features` describes the input of
    the final system. `advance` is called after each EM pass.
    """
    frames = sum(len(utterance.features) for utterance in speech)
    leaves = settings.tied_states or min(round(1.3 * math.sqrt(frames)), 6000)
    realign = [n % 5 == 4 for n in range(settings.triphone_passes)]
    training = ViterbiTraining(speech, [add_deltas(u.features) for u in speech], lexicon, phones, seed, advance)

    def train_triphones(refine: Callable[[], object] = lambda: None) -> None:
        training.grow_tree(leaves)
        for number in training.passes(settings.gaussians or 5 * training.hmm.pdfs, realign):
            if number in _TRANSFORM_PASSES and number < len(realign) - 1:
                refine()

    # Alignments move most in the first passes, so realignment grows rarer.
    list(training.passes(min(frames // 60, 1000), [n < 10 or n % 3 == 0 for n in range(settings.monophone_passes)]))
    train_triphones()
    adaptation = None
    if features.transform != "none":
        projection = _LdaMllt(training, features)
        train_triphones(projection.refine)
        adaptation = Adaptation(projection.matrix, training.gmm, training.gmm)
    if features.transform == "fmllr":
        speakers = _SpeakerAdaptiveTraining(training, projection.matrix)
        speakers.refine()
        train_triphones(speakers.refine)
        adaptation = speakers.adaptation()

    hmm = training.hmm
    if settings.pronunciation_probabilities:
        lexicon = estimate_pronunciations(lexicon, hmm, ((speech[n].words, a) for n, a in training.alignments.items()))
    transitions = hmm.transitions.estimate(np.bincount(training.labels, minlength=hmm.transitions.labels))
    return GmmSystem(replace(hmm, transitions=transitions), training.gmm, lexicon, adaptation)


class _LdaMllt:
    """An LDA transform of spliced frames, which MLLT then rotates to suit diagonal covariances."""

    def __init__(self, training: ViterbiTraining, features: FeatureSettings) -> None:
        self._training, hmm = training, training.hmm
        spliced = (splice(training.speech[number].features, features.splice) for number in training.alignments)
        frames = (
            (each[hmm.is_speech[labels]], hmm.transitions.pdf[labels[hmm.is_speech[labels]]])
            for each, labels in zip(spliced, training.alignments.values(), strict=True)
        )
        self.matrix = estimate_lda(frames, hmm.pdfs, frontend_for(features).dimension)
        training.features = [apply_affine(self.matrix, splice(u.features, features.splice)) for u in training.speech]

    def refine(self) -> None:
        """Re-estimate MLLT, and scale the output to mean 0 and variance 1, which suits a network."""
        training, frames = self._training, self._training.frames(self._training.features)
        chosen = np.flatnonzero(training.hmm.is_speech[training.labels])
        chosen = chosen[:: len(chosen) // _MLLT_FRAMES + 1]
        posteriors = training.gmm.posteriors(frames[chosen], training.hmm.transitions.pdf[training.labels[chosen]])
        mllt = estimate_mllt(training.gmm, frames[chosen], posteriors)
        mllt /= (frames @ mllt.T).std(axis=0)[:, None] + 1e-6
        step = np.column_stack([mllt, -mllt @ frames.mean(axis=0)])
        self.matrix, training.gmm = compose(step, self.matrix), training.gmm.transformed(step)
        training.features = [apply_affine(step, features) for features in training.features]


class _SpeakerAdaptiveTraining:
    """Trains the GMM on features that each speaker's fMLLR transform has normalised."""

    def __init__(self, training: ViterbiTraining, projection: np.ndarray) -> None:
        self._training = training
        self._projection = projection
        self._projected = training.features
        self._transforms: dict[str, np.ndarray] = {}
        self._utterances_of = defaultdict[str, list[int]](list)
        for number, utterance in enumerate(training.speech):
            self._utterances_of[utterance.speaker].append(number)

    def refine(self) -> None:
        """Re-estimate each speaker's transform, and apply it to the training features."""
        training, hmm = self._training, self._training.hmm
        adaptation = Adaptation(self._projection, training.gmm, training.gmm)
        for speaker, numbers in self._utterances_of.items():
            statistics: Any = 0.0
            for number in filter(training.alignments.__contains__, numbers):
                labels, known = training.alignments[number], self._transforms.get(speaker)
                pdfs, weights = hmm.transitions.pdf[labels], hmm.is_speech[labels]
                statistics += adaptation.statistics(self._projected[number], known, pdfs, weights)
            self._transforms[speaker] = adaptation.transform(statistics)
        pairs = zip(training.speech, self._projected, strict=True)
        training.features = [apply_affine(self._transforms[utterance.speaker], each) for utterance, each in pairs]

    def adaptation(self) -> Adaptation:
        training = self._training
        pdfs = training.hmm.transitions.pdf[training.labels]
        posteriors = training.gmm.posteriors(training.frames(training.features), pdfs)
        unadapted = training.gmm.refitted(training.frames(self._projected), posteriors)
        cepstra = training.speech[0].features.shape[1]
        directions = speaker_directions(list(self._transforms.values()), self._projection, cepstra)
        return Adaptation(self._projection, training.gmm, unadapted, directions)
