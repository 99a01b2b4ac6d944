"""Diarisation: find the stretches of speech, embed the voice in each half second of them, and group the voices.

The audio is read a little at a time. What is kept is a few bytes for each frame, and the embeddings.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from shard_tools.audio.recording import Recording
from shard_tools.sources.turns import Turn
from sstream.pretrained import speaker_embedding
from sstream.pretrained.speaker_segmentation import SpeakerSegmentation
from sstream.steps.speakers.clustering import SAME_SPEAKER_DISTANCE, Voices, assign_speakers
from sstream.steps.speakers.stretches import find_stretches, read_seconds

_CELL_SECONDS, _CELLS_AT_ONCE = 0.5, 64
_SHORTEST_TURN_SECONDS, _BRIDGED_PAUSE_SECONDS, _NEARBY_CELLS = 0.25, 0.6, 20


class Diarizer:
    def __init__(self) -> None:
        speaker_embedding.require_speaker_libraries()
        self._segment, self._embed = SpeakerSegmentation(), speaker_embedding.SpeakerEmbedding()

    def __call__(self, recording: Recording, channel: int | None = None) -> list[Turn]:
        """Return the turns in order. The speakers are named speaker1, speaker2 and so on, as they first appear."""
        return link_voices(self.voices(recording, channel))

    def voices(self, recording: Recording, channel: int | None = None) -> Voices:
        """A cell's embedding is of the 1.6 s around it, as far as those lie in its stretch."""
        alone, overlapped, _ = stretches = find_stretches(recording, channel, self._segment)
        edges = [np.linspace(start, end, max(round((end - start) / _CELL_SECONDS), 1) + 1) for start, end in alone]
        spans = np.array([span for own in edges for span in pairwise(own)]).reshape(-1, 2)
        stretch, reach = np.repeat(np.arange(len(alone)), [len(own) - 1 for own in edges]), speaker_embedding.SECONDS
        starts = np.maximum(np.minimum(spans.mean(axis=1) - reach / 2, alone[stretch, 1] - reach), alone[stretch, 0])
        heard, cell_hears = np.unique(
            np.column_stack([starts, np.minimum(starts + reach, alone[stretch, 1])]), axis=0, return_inverse=True
        )
        embeddings = np.empty((len(heard), speaker_embedding.WIDTH), np.float32)
        for first in range(0, len(heard), _CELLS_AT_ONCE):
            own = slice(first, first + _CELLS_AT_ONCE)
            embeddings[own] = self._embed([read_seconds(recording, channel, *span) for span in heard[own]])
        return Voices(spans, stretch, embeddings[cell_hears], stretches.local_speakers(spans.mean(axis=1)), overlapped)


def link_voices(voices: Voices, distance: float = SAME_SPEAKER_DISTANCE) -> list[Turn]:
    """Give each cell a speaker, and join a speaker's cells into turns."""
    if not len(voices.spans):
        return []
    speakers = assign_speakers(voices, distance)
    return _turns(
        sorted([*zip(*voices.spans.T.tolist(), speakers.tolist(), strict=True), *_overlaps(voices, speakers)])
    )


def _overlaps(voices: Voices, speakers: np.ndarray) -> Iterator[tuple[float, float, int]]:
    """Each overlap is given to the two speakers who are heard nearest to it."""
    for start, end in voices.overlapped.tolist():
        after = int(np.searchsorted(voices.spans[:, 0], start))
        near = np.arange(max(after - _NEARBY_CELLS, 0), min(after + _NEARBY_CELLS, len(speakers)))
        gaps = np.maximum(start - voices.spans[near, 1], voices.spans[near, 0] - end)
        yield from ((start, end, each) for each in list(dict.fromkeys(speakers[near[np.argsort(gaps)]].tolist()))[:2])


def _turns(pieces: list[tuple[float, float, int]]) -> list[Turn]:
    """A short pause is bridged, unless somebody else speaks in it."""
    turns: list[list[Any]] = []
    latest, reached = dict[int, list[Any]](), 0.0
    for start, end, speaker in pieces:
        own = latest.get(speaker)
        if own and start - own[1] <= (_BRIDGED_PAUSE_SECONDS if own[1] >= reached else _SHORTEST_TURN_SECONDS):
            own[1] = max(own[1], end)
        else:
            turns.append([start, end, speaker])
            latest[speaker] = turns[-1]
        reached = max(reached, end)
    turns = [turn for turn in turns if turn[1] - turn[0] >= _SHORTEST_TURN_SECONDS]
    names = {speaker: f"speaker{number}" for number, speaker in enumerate(dict.fromkeys(turn[2] for turn in turns), 1)}
    return [Turn(round(start, 3), round(end, 3), names[speaker]) for start, end, speaker in turns]
