"""The acoustic cost of each frame of each arc. A lattice has only their sums, which is not enough to cut it mid-word.

Arcs share these costs, so each pair of frame and tied state is stored once. The bytes are a count, and then one zstd
frame of little-endian 32-bit values: the steps from one `frame × pdfs + pdf` to the next, and then the costs.
"""

import struct

import numpy as np
import pyarrow as pa

from sstream.lattice.lattice import Lattice
from sstream.ragged import ranges

_HEADER = struct.Struct("<I")


def encode_frame_costs(lattice: Lattice, loglikes: np.ndarray, pdf_of_label: np.ndarray) -> bytes:
    used = np.zeros((len(loglikes), pdf_of_label.max() + 1), bool)
    used.ravel()[_cells(lattice, pdf_of_label)] = True
    steps = np.diff(np.flatnonzero(used), prepend=0)
    costs = -loglikes[:, : used.shape[1]][used]
    return _HEADER.pack(len(steps)) + pa.compress(
        steps.astype("<i4").tobytes() + costs.astype("<f4").tobytes(), "zstd", asbytes=True
    )


def label_costs(lattice: Lattice, data: bytes | None, pdf_of_label: np.ndarray) -> np.ndarray:
    """A cost for each of `lattice.labels`. Without `data`, each arc's is spread evenly over its frames."""
    if data is None:
        return np.repeat(lattice.acoustic_cost / np.maximum(lattice.arc_frames, 1), lattice.arc_frames).astype(
            np.float32
        )
    [count] = _HEADER.unpack_from(data)
    steps, costs = np.frombuffer(pa.decompress(data[_HEADER.size :], 8 * count, "zstd"), "<i4").reshape(2, count)
    table = np.empty(lattice.state_frames()[-1] * (pdf_of_label.max() + 1), np.float32)
    table[np.cumsum(steps)] = costs.view("<f4")
    return table[_cells(lattice, pdf_of_label)]


def _cells(lattice: Lattice, pdf_of_label: np.ndarray) -> np.ndarray:
    frames = ranges(lattice.state_frames()[lattice.source], lattice.arc_frames)
    return frames * (pdf_of_label.max() + 1) + pdf_of_label[lattice.labels]
