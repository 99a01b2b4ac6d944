"""Sum statistics for each speaker of a shard, including the speaker's utterances in neighbouring shards."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from shard_tools.ahead import thread_safe_cache
from shard_tools.corpus import Shard, Utterance
from shard_tools.layer import Layer, LayerShard

# A corpus is sorted by speaker, so a speaker's statistics are merged from neighbouring shards alone.
SPEAKER_REACH_SHARDS = 8
_KEPT_SHARDS = 64


class SpeakerSums:
    """Per-speaker sums over a layer. `figures` reads one row's contribution from the `columns`, or from all.

    Neighbouring shards are cached, so calls on one object share their reads, also across threads.
    """

    def __init__(
        self, layer: Layer, columns: Sequence[str], figures: Callable[[LayerShard, int], np.ndarray | None]
    ) -> None:
        self.layer, self._figures = layer, figures
        corpus = layer.corpus
        self._utterances = thread_safe_cache(lambda at: corpus.utterances(corpus.shards[at]), _KEPT_SHARDS)
        self._rows = thread_safe_cache(lambda at: layer.read(corpus.shards[at], *columns), _KEPT_SHARDS)

    def read(self, shard: Shard) -> tuple[list[Utterance], LayerShard]:
        """Return a shard's utterances and rows, which are then at hand for the sums of its neighbours."""
        at = self.layer.corpus.position(shard)
        return self._utterances(at), self._rows(at)

    def _speakers(self, at: int) -> list[str]:
        return [utterance.speaker for utterance in self._utterances(at)]

    def around(self, shard: Shard, speakers: Sequence[str] = ()) -> dict[str, Any]:
        """Return the sum for each speaker of `shard`, which is 0 if no row contributes.

        Pass the shard's own `speakers` if they are already read.
        """
        at, count = self.layer.corpus.position(shard), len(self.layer.corpus.shards)
        rows, speakers = self._rows(at), speakers or self._speakers(at)
        totals: dict[str, Any] = dict.fromkeys(speakers, 0.0)

        def add(table: LayerShard, number: int, speaker: str) -> None:
            if (found := self._figures(table, number)) is not None:
                totals[speaker] = totals[speaker] + found

        for number, speaker in enumerate(speakers):
            add(rows, number, speaker)
        for speaker, neighbours in (speakers[0], range(at)[::-1]), (speakers[-1], range(at + 1, count)):
            for other in neighbours[:SPEAKER_REACH_SHARDS]:
                names = self._speakers(other)
                numbers = [number for number, name in enumerate(names) if name == speaker]
                for number in numbers:
                    add(self._rows(other), number, speaker)
                if len(numbers) < len(names):
                    break
        return totals
