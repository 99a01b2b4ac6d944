"""A layer as a folder of files that Kaldi's tools read."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from shard_tools.layer import Layer, LayerShard
from shard_tools.storage import open_output
from sstream.hmm.hmm import Hmm
from sstream.kaldi.folder import format_folder
from sstream.kaldi.lattices import encode_binary
from sstream.kaldi.tables import encode_alignment, encode_posteriors, encode_vector
from sstream.lattice.codec import decode_lattice
from sstream.lattice.lattice import Scales
from sstream.lattice.posteriors import frame_posteriors
from sstream.recipe.export import text_lines
from sstream.recipe.symbols import read_symbols
from sstream.status import Status
from sstream.stream.weighting import Weighting, spread_over_frames

_ARCHIVES = {"aligned": ("ali.ark", "weights.ark"), "decoded": ("ali.ark", "weights.ark", "lat.ark", "post.ark")}


def export_kaldi(layer: Layer, folder: Path, top_percent: float | None) -> None:
    """Frame weights select the top words, or without `top_percent` are the words' confidences."""
    hmm, words = read_symbols(layer)
    weighting = Weighting.top_words(layer, top_percent / 100) if top_percent and layer.kind == "decoded" else None
    with ExitStack() as stack:
        archives = [stack.enter_context(open_output(folder / name)) for name in _ARCHIVES[layer.kind]]
        for shard in layer.corpus.shards:
            rows = layer.read(shard)
            for number in np.flatnonzero(rows.table["alignment"].is_valid()).tolist():
                for archive, entry in zip(archives, _entries(layer, rows, number, hmm, weighting), strict=True):
                    archive.write(entry)
        for name, lines in {**format_folder(hmm, words), "text": text_lines(layer)}.items():
            stack.enter_context(open_output(folder / name)).writelines(line.encode() for line in lines)


def _entries(layer: Layer, rows: LayerShard, number: int, hmm: Hmm, weighting: Weighting | None) -> Iterator[bytes]:
    key, labels = rows.value("id", number), rows.array("alignment", number)
    weights = (rows.value("status", number) == Status.OK) * ~hmm.is_garbage[labels] * 1.0
    if weighting:
        weights *= weighting.frame_weights(rows, number, len(labels))
    elif layer.kind == "decoded":
        starts, ends = rows.array("word_starts", number), rows.array("word_ends", number)
        weights *= spread_over_frames(rows.array("word_confidences", number), starts, ends, len(labels))
    yield encode_alignment(key, labels)
    yield encode_vector(key, weights)
    if layer.kind == "decoded" and (data := rows.bulky("lattice", number)):
        lattice = decode_lattice(data)
        yield encode_binary(key, lattice)
        yield encode_posteriors(key, frame_posteriors(lattice, Scales(**layer.settings["scales"]), hmm.transitions.pdf))
