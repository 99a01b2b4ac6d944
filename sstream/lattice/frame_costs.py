"""The acoustic cost of each frame of each arc. A lattice has only each arc's sum, which is not enough to cut a word.

Arcs share these costs, so each pair of frame and tied state is stored once. The format is a count, and then one zstd
frame of little-endian 32-bit values: the differences between consecutive indices `frame × pdfs + pdf`, and then the
costs.
"""

import struct

import numpy as np
import pyarrow as pa

from sstream.lattice.lattice import Lattice

_HEADER = struct.Struct("<I")


def encode_frame_costs(lattice: Lattice, loglikes: np.ndarray, pdf_of_label: np.ndarray) -> bytes:
    """Serialise the negated entries of `loglikes` [frames, pdfs] that the lattice's arcs use."""
    used = np.zeros((len(loglikes), pdf_of_label.max() + 1), bool)
    used.ravel()[_cells(lattice, pdf_of_label)] = True
    deltas = np.diff(np.flatnonzero(used), prepend=0)
    costs = -loglikes[:, : used.shape[1]][used]
    payload = deltas.astype("<i4").tobytes() + costs.astype("<f4").tobytes()
    return _HEADER.pack(len(deltas)) + pa.compress(payload, "zstd", asbytes=True)


def label_costs(lattice: Lattice, data: bytes | None, pdf_of_label: np.ndarray) -> np.ndarray:
    """Return the acoustic cost of each entry of `lattice.labels`, from the output of `encode_frame_costs`.

    Without `data`, each arc's cost is spread evenly over its frames.
    """
    if data is None:
        mean_costs = lattice.acoustic_cost / np.maximum(lattice.arc_frames, 1)
        return np.repeat(mean_costs, lattice.arc_frames).astype(np.float32)
    [count] = _HEADER.unpack_from(data)
    deltas, costs = np.frombuffer(pa.decompress(data[_HEADER.size :], 8 * count, "zstd"), "<i4").reshape(2, count)
    table = np.empty(lattice.state_frames()[-1] * (pdf_of_label.max() + 1), np.float32)
    table[np.cumsum(deltas)] = costs.view("<f4")
    return table[_cells(lattice, pdf_of_label)]


def _cells(lattice: Lattice, pdf_of_label: np.ndarray) -> np.ndarray:
    """Return the index of each entry of `lattice.labels` in a flattened [frames, pdfs] matrix."""
    return lattice.label_frames() * (pdf_of_label.max() + 1) + pdf_of_label[lattice.labels]
