"""The utterances of one shard as training examples."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from shard_tools.corpus import Shard
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from sstream.criteria.segments import Segment, segment_weights
from sstream.features.spectral import WINDOW_CENTRE
from sstream.hmm.hmm import Hmm
from sstream.lang.lexicon import UNKNOWN
from sstream.lattice.codec import decode_lattice
from sstream.layers.info import AlignmentInfo, WordsInfo
from sstream.layers.superseded import superseded_ids
from sstream.ragged import Ragged
from sstream.status import Status
from sstream.stream.feature_layer import FreshFeatures, ShardFeatures
from sstream.stream.soft_targets import certain_tracks, soft_tracks
from sstream.stream.supervision import Supervised, Supervision
from sstream.stream.weighting import LayerWeighting
from sstream.stream.words import TimedWords

_FRAME_SLACK = 4  # other sample rates and other tools place the last frame differently
_WORD_COLUMNS = ["words", "word_starts", "word_ends"]

# Arrays with a row for each output frame, named as in `Batch`.
Tracks = dict[str, np.ndarray]


class Example(NamedTuple):
    id: str
    text: str | None
    features: np.ndarray
    tracks: Tracks
    supervised: Supervised | None = None
    words: TimedWords | None = None


class Labelling(NamedTuple):
    """Where a corpus's targets and weights come from.

    Without an `hmm`, the layer has words but no targets. `lattices` give soft targets.
    """

    layer: Layer
    hmm: Hmm | None
    weigher: LayerWeighting | None = None
    lattices: Layer | None = None
    segments: Segment | None = None
    supervision: Supervision | None = None
    targets: bool = True


class ShardLabels:
    """The targets and weights of one shard's utterances, at the layer's own frame rate."""

    def __init__(self, labelling: Labelling, shard: Shard, ids: list[str], with_words: bool = False) -> None:
        layer, self._hmm, weigher, lattices, self._segments, supervision, self._targets = labelling
        supervision_seconds = WordsInfo.of(supervision.layer).frame_seconds if supervision else 0.0
        self._supervision = supervision and (supervision, supervision.layer.read(shard), supervision_seconds)
        lattices = lattices if self._targets else None
        self._lattices = lattices and (lattices.read(shard, "lattice"), AlignmentInfo.of(lattices).scales)
        self.frame_seconds = WordsInfo.of(layer).frame_seconds
        columns = ["status", "alignment"] if self._hmm else ["status"]
        columns += [*(_WORD_COLUMNS if with_words else ()), *(weigher.columns if weigher else ())]
        is_read = self._supervision and self._supervision[0].layer == layer
        table = (
            self._supervision[1] if self._supervision and is_read else layer.read(shard, *dict.fromkeys(columns))
        ).table
        self._words = table.select(_WORD_COLUMNS) if with_words else None
        self.usable = [status == Status.OK for status in table["status"].to_pylist()]
        self._alignments = Ragged.of(table["alignment"]) if self._hmm else None
        self._weights = weigher and weigher.weigh(table, ids)
        self.superseded = superseded_ids(layer, shard)
        self.has_only_words = with_words and not (self._hmm or supervision)

    def expect(self, numbers: Sequence[int]) -> None:
        if self._supervision:
            self._supervision[1].expect(numbers)
        if self._lattices:
            self._lattices[0].expect(numbers)

    def fetch(self, number: int) -> None:
        if self._supervision:
            self._supervision[1].bulky("lattice", number)
        if self._lattices:
            self._lattices[0].bulky("lattice", number)

    def tracks(self, number: int, frames: int) -> Tracks:
        """Return one utterance's per-frame targets and weights. `frames` is its length if it has no alignment."""
        tracks = {"weights": np.ones(frames, np.float32)}
        if self._hmm and self._alignments:
            labels = self._alignments[number]
            weights = (~self._hmm.is_garbage[labels]).astype(np.float32)
            tracks = {"targets": self._hmm.transitions.pdf[labels], "weights": weights}
            if self._segments:
                weights *= segment_weights(labels, self._hmm.transitions, self._segments)
            if self._lattices and self.usable[number] and (data := self._lattices[0].bulky("lattice", number)):
                tracks |= soft_tracks(decode_lattice(data), self._lattices[1], self._hmm.transitions.pdf)
        if self._weights and self.usable[number]:
            tracks["weights"] *= self._weights.frames(number, len(tracks["weights"]))
        return tracks if self._targets else {"weights": tracks["weights"]}

    def words(self, number: int, speed: float) -> TimedWords:
        """Return one utterance's words, with their times in audio that is played at `speed`."""
        assert self._words is not None
        words, *frames = (self._words[name][number].as_py() or [] for name in _WORD_COLUMNS)
        starts, ends = (np.array(each, np.int64) for each in frames)
        weights = np.array([word != UNKNOWN for word in words], np.float32)
        if self._weights and self.usable[number]:
            weights *= self._weights.words(number, starts, ends)
        return TimedWords(words, starts * self.frame_seconds / speed, ends * self.frame_seconds / speed, weights)

    def supervised(self, number: int, output_seconds: float, outputs: int) -> Supervised | None:
        """Read an utterance's lattices, for a network with one output every `output_seconds` of the original audio."""
        if not self._supervision or not self.usable[number] or not outputs:
            return None
        supervision, rows, frame_seconds = self._supervision
        return supervision.read(rows, number, frame_seconds / output_seconds, outputs)


class ShardExamples:
    """The utterances in `left_out` and overlapped speech have no weight. With None for it, both keep their weight."""

    def __init__(
        self,
        shard: Shard,
        features: ShardFeatures | FreshFeatures,
        labelling: Labelling | None,
        left_out: Collection[str] | None = (),
    ) -> None:
        self._features, self.utterances, self._left_out = features, features.utterances, left_out
        self._with_words, ids = features.frontend.is_waveform, [utterance.id for utterance in self.utterances]
        self._labels = labelling and ShardLabels(labelling, shard, ids, self._with_words)

    def expect(self, numbers: Sequence[int]) -> None:
        """Say which utterances will be read, so that they are fetched from a URL with few requests."""
        self._features.expect(numbers)
        if self._labels:
            self._labels.expect(numbers)

    def fetch(self, number: int, speed: float) -> None:
        """Bring an utterance's bytes to this machine. Threads do only this, since more would hold up the training."""
        self._features.fetch(number, speed)
        if self._labels:
            self._labels.fetch(number)

    def read(self, number: int, speed: float, subsample: int, soft: bool) -> Example:
        """Return one utterance as an example, with its labels resampled to the network's output frames.

        An utterance whose status is not `ok` has no weight. With `soft`, hard targets are also given as soft ones.
        A correction replaces a recogniser's words. It has no frame targets, so overruled targets get no weight.
        """
        utterance, labels = self.utterances[number], self._labels
        if labels and labels.has_only_words and utterance.id in labels.superseded:
            labels = None
        features, status = self._features.read(number, speed)
        frame_seconds = self._features.settings.frame_seconds
        frames = len(features) // self._features.frontend.rows_per_frame
        outputs = -(-frames // subsample)
        if labels is None:
            tracks = {"weights": np.ones(outputs, np.float32)}
        else:
            step = round(labels.frame_seconds / frame_seconds, 6)  # feature frames in a frame of the layer
            tracks = labels.tracks(number, round(utterance.seconds / frame_seconds / step))
            have, expected = len(tracks["weights"]), frames * speed / step
            if not have or not outputs:
                tracks = {name: np.zeros((outputs, *track.shape[1:]), track.dtype) for name, track in tracks.items()}
            elif abs(have - expected) > _FRAME_SLACK + 0.005 * expected:
                raise InputError(f"{utterance.id} has {expected:.0f} frames, and its alignment {have}")
            elif (have, speed, subsample) != (outputs, 1, step):
                at = ((np.arange(outputs) * subsample + WINDOW_CENTRE) * speed - WINDOW_CENTRE) / step
                chosen = np.clip(np.rint(at).astype(np.int64), 0, have - 1)
                tracks = {name: track[chosen] for name, track in tracks.items()}
        words = None
        if self._with_words:
            words = (
                labels.words(number, speed)
                if labels
                else TimedWords.of_transcript(utterance.text, utterance.seconds / speed)
            )
        for start, end in () if self._left_out is None else np.array(utterance.overlapped or ()) / speed:
            output_seconds = frame_seconds * subsample
            tracks["weights"][int(start / output_seconds) : math.ceil(end / output_seconds)] = 0
            words = words and words._replace(weights=words.weights * ((words.ends <= start) | (words.starts >= end)))
        is_mislabelled = labels and (not labels.usable[number] or utterance.id in labels.superseded)
        if status != Status.OK or is_mislabelled or utterance.id in (self._left_out or ()):
            tracks["weights"][:] = 0
            words = words and words._replace(weights=np.zeros_like(words.weights))
        if soft and "soft_targets" not in tracks:
            tracks |= certain_tracks(tracks["targets"])
        supervised = labels.supervised(number, frame_seconds * speed * subsample, outputs) if labels else None
        return Example(utterance.id, utterance.text, features, tracks, supervised, words)
