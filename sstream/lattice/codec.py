"""The binary format in which a layer stores a lattice.

A header (magic, number of arcs, number of runs) precedes one zstd frame of little-endian 32-bit values, stored as four
planes: all first bytes, then all second bytes, and so on. The values form six columns with an entry for each arc:
source minus the previous source, target minus source, word, graph cost, acoustic cost and number of frames. Two columns
follow with an entry for each run of equal labels: label and length.
"""

import struct

import numpy as np
import pyarrow as pa

from shard_tools.errors import StorageError
from sstream.lattice.lattice import Lattice
from sstream.ragged import offsets

_HEADER = struct.Struct("<4sII")
_MAGIC = b"SLT1"
_ARC_COLUMNS = 6


def encode_lattice(lattice: Lattice) -> bytes:
    run_starts = np.flatnonzero(np.diff(lattice.labels, prepend=-1))
    columns = (
        np.diff(lattice.source, prepend=0),
        lattice.target - lattice.source,
        lattice.word,
        lattice.graph_cost.view(np.int32),
        lattice.acoustic_cost.view(np.int32),
        lattice.arc_frames,
        lattice.labels[run_starts],
        np.diff(run_starts, append=len(lattice.labels)),
    )
    planes = np.concatenate(columns, dtype="<i4").view(np.uint8).reshape(-1, 4).T
    return _HEADER.pack(_MAGIC, lattice.arcs, len(run_starts)) + pa.compress(planes.tobytes(), "zstd", asbytes=True)


def decode_lattice(data: bytes) -> Lattice:
    magic, arcs, runs = _HEADER.unpack_from(data)
    if magic != _MAGIC:
        raise StorageError("these bytes are not a lattice that this sstream can read")
    planes = pa.decompress(data[_HEADER.size :], 4 * (_ARC_COLUMNS * arcs + 2 * runs), "zstd")
    values = np.frombuffer(planes, np.uint8).reshape(4, -1).T.copy().view("<i4").ravel()
    arc_values, run_values = values[: _ARC_COLUMNS * arcs], values[_ARC_COLUMNS * arcs :]
    source_deltas, target_deltas, word, graph_cost, acoustic_cost, frames = arc_values.reshape(_ARC_COLUMNS, arcs)
    source = np.cumsum(source_deltas, dtype=np.int32)
    labels = np.repeat(*run_values.reshape(2, runs))
    costs = graph_cost.view(np.float32), acoustic_cost.view(np.float32)
    return Lattice(source, source + target_deltas, word, *costs, offsets(frames), labels)
