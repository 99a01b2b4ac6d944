"""A recogniser tells which words are in some audio, when, and how sure it is. Decoding and teaching know only this."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Protocol

import pyarrow as pa

from shard_tools.corpus import Corpus, Shard
from shard_tools.errors import InputError
from shard_tools.layer import Layer, Row
from shard_tools.storage import Place
from sstream.cluster.cluster import Cluster
from sstream.models.gpu_use import GpuUse
from sstream.models.model import Model
from sstream.recognisers.ctc import CtcGreedy, CtcSearch
from sstream.recognisers.graph_search import GraphSearch
from sstream.recognisers.whisper import WhisperRecogniser


class Recogniser(Protocol):
    """It is made from a `Model` on each actor, and loads what is large on first use."""

    @property
    def schema(self) -> pa.Schema:
        """The columns of its rows: at least `WORD_COLUMNS` and `word_confidences`."""

    @property
    def gpu_use(self) -> GpuUse:
        """How its actors use GPUs, if they are given any."""

    def start_layer(self, corpus: Corpus, place: Place) -> Layer:
        """Check the model, and create the layer or open a half-done one."""

    def prepare(self, layer: Layer, cluster: Cluster) -> Layer | None:
        """Make any pass over the whole corpus that must come first, such as speaker adaptation."""

    def recognise(self, corpus: Corpus, shard: Shard, numbers: Sequence[int], prepared: Layer | None) -> Iterable[Row]:
        """Give a row for each of these utterances of a shard."""

    def transcribe(self, files: Sequence[Path]) -> Iterable[Row]:
        """Give a row for each of one speaker's audio files."""


RECOGNISERS: dict[str, Callable[[Model], Recogniser]] = {
    "graph": GraphSearch,
    "ctc": CtcGreedy,
    "ctc_graph": CtcSearch,
    "whisper": WhisperRecogniser,
}


def recogniser_for(model: Model) -> Recogniser:
    if model.recogniser not in RECOGNISERS:
        raise InputError(f"the model needs the recogniser {model.recogniser!r}, from a newer release: upgrade sstream")
    return RECOGNISERS[model.recogniser](model)
