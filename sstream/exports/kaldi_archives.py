"""A layer as a folder of files that Kaldi's tools read."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from shard_tools.disk_table import DiskTable
from shard_tools.layer import Layer, LayerShard
from shard_tools.outputs import Outputs
from sstream.exports.folder import check_export_folder
from sstream.exports.lines import text_lines
from sstream.exports.names import KaldiNames
from sstream.hmm.hmm import Hmm
from sstream.kaldi.folder import format_folder
from sstream.kaldi.lattices import encode_binary
from sstream.kaldi.tables import encode_alignment, encode_posteriors, encode_vector
from sstream.lattice.codec import decode_lattice
from sstream.lattice.posteriors import frame_posteriors
from sstream.layers.info import AlignmentInfo, read_symbols
from sstream.stream.examples import Labelling, ShardLabels
from sstream.stream.weighting import LayerWeighting, Weighting

_ARCHIVES = {"aligned": ("ali.ark", "weights.ark"), "decoded": ("ali.ark", "weights.ark", "lat.ark", "post.ark")}


def export_kaldi(
    layer: Layer, folder: Path, top_percent: float | None, outputs: Outputs, weightless: Collection[str] = ()
) -> None:
    """Write a layer as Kaldi archives. Frame weights select the `top_percent` of words, or else are confidences."""
    (hmm, words, *_), info = read_symbols(layer), AlignmentInfo.of(layer)
    weighting = Weighting(top_percent=top_percent) if top_percent else Weighting(confidence="word", exponent=1)
    weigher = LayerWeighting.of(weighting, layer) if info.confidences else None
    names = KaldiNames(layer.corpus)
    text = DiskTable()
    for line in text_lines(layer.corpus, layer, names.key):
        text.add(line)
    tables = {"text": (line for line, _ in text.items()), **format_folder(hmm, words)}
    check_export_folder(outputs, folder, dict.fromkeys([*tables, *_ARCHIVES[layer.kind]], b""), _ARCHIVES["decoded"])
    for name, lines in tables.items():
        outputs.write_text(folder / name, lines)
    with ExitStack() as stack:
        archives = [stack.enter_context(outputs.open(folder / name)) for name in _ARCHIVES[layer.kind]]
        for shard in layer.corpus.shards:
            rows, keys = layer.read(shard), list(map(names.key, layer.corpus.utterances(shard)))
            labels = ShardLabels(Labelling(layer, hmm, weigher), shard, rows.table["id"].to_pylist())
            labels.usable = [
                ok and key not in weightless and key not in labels.superseded
                for ok, key in zip(labels.usable, rows.table["id"].to_pylist(), strict=True)
            ]
            for number in np.flatnonzero(rows.table["alignment"].is_valid()).tolist():
                entries = _entries(keys[number], layer, rows, number, hmm, labels)
                for archive, entry in zip(archives, entries, strict=True):
                    archive.write(entry)


def _entries(key: str, layer: Layer, rows: LayerShard, number: int, hmm: Hmm, labels: ShardLabels) -> Iterator[bytes]:
    """Yield one utterance's entry for each archive, in the order of `_ARCHIVES`."""
    yield encode_alignment(key, rows.array("alignment", number))
    yield encode_vector(key, labels.tracks(number, 0)["weights"] * labels.usable[number])
    if layer.kind == "decoded" and (data := rows.bulky("lattice", number)):
        lattice = decode_lattice(data)
        yield encode_binary(key, lattice)
        yield encode_posteriors(key, frame_posteriors(lattice, AlignmentInfo.of(layer).scales, hmm.transitions.pdf))
