"""Feature matrices: read from Kaldi's archives, and stored in a corpus as `.npy` files in place of audio."""

from __future__ import annotations

import io
from collections.abc import Callable
from types import SimpleNamespace

import numpy as np

from shard_tools.errors import InputError

FRAME_SECONDS = 0.01
KALDI_KINDS = ("FM", "DM", "CM", "CM2", "CM3")

_NPY_MAGIC = b"\x93NUMPY"


def read_kaldi_matrix(kind: str, read: Callable[[int], bytes]) -> np.ndarray:
    """Read the binary Kaldi matrix that follows the token `kind`. Raises ValueError if the matrix is damaged.

    kaldiio is given only this one record, after its kind has been checked. Given the file itself, kaldiio would
    unpickle records of other kinds and trust any size.
    """
    try:
        from kaldiio.matio import read_matrix_or_vector
    except ImportError:
        raise InputError("binary matrices need kaldiio: install sstream with the extra `kaldi` or `all`") from None
    if kind not in KALDI_KINDS:
        raise ValueError("it is no binary Kaldi matrix")
    opening = io.BytesIO(b"\0B" + kind.encode() + b" ")
    try:
        return read_matrix_or_vector(SimpleNamespace(read=lambda size: opening.read(min(size, 8)) or read(size)))
    except AssertionError:
        raise ValueError("the matrix is damaged") from None


def is_matrix(data: object) -> bool:
    """Return whether an utterance's stored bytes are a feature matrix rather than audio."""
    return isinstance(data, bytes) and data.startswith(_NPY_MAGIC)


def encode_matrix(matrix: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, np.ascontiguousarray(matrix, "<f4"), allow_pickle=False)
    return buffer.getvalue()


def decode_matrix(data: bytes) -> np.ndarray:
    return np.load(io.BytesIO(data), allow_pickle=False)
