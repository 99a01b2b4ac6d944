"""Archives of alignments, vectors, posteriors and matrices."""

from __future__ import annotations

import os
import struct
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from shard_tools.audio.matrices import KALDI_KINDS, read_kaldi_matrix
from sstream.kaldi.binary import BINARY_MARK, Reader, open_reader

_INTEGER = np.dtype([("size", "u1"), ("value", "<i4")])  # each number follows its size in bytes
_PAIR = np.dtype([("id_size", "u1"), ("id", "<i4"), ("weight_size", "u1"), ("weight", "<f4")])


def read_alignments(path: str | os.PathLike[str], labels: int) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each utterance id with its transition-ids, which must be below the model's number of `labels`."""
    with open_reader(path) as reader:
        for key in reader.keys():  # noqa: SIM118
            if reader.binary:
                entries = reader.array(_INTEGER, reader.integer())
                values = np.where(entries["size"] == 4, entries["value"], 0)
            else:
                values = np.array([int(field) for field in reader.stream.readline().split()], np.int32)
            if not ((values > 0) & (values < labels)).all():
                raise reader.error("this is not an alignment in the transition-ids of the model")
            yield key, values.astype(np.int32)


def read_matrices(path: str | os.PathLike[str]) -> Iterator[tuple[str, np.ndarray]]:
    with open_reader(path) as reader:
        for key in reader.keys():  # noqa: SIM118
            if reader.binary:
                yield key, read_kaldi_matrix(reader.expect(*KALDI_KINDS), reader.read)
            else:
                yield key, _text_matrix(reader)


def encode_alignment(key: str, labels: np.ndarray) -> bytes:
    entries = np.empty(len(labels), _INTEGER)
    entries["size"], entries["value"] = 4, labels
    return _entry_header(key) + _count(len(labels)) + entries.tobytes()


def encode_vector(key: str, values: np.ndarray) -> bytes:
    return _entry_header(key) + b"FV " + _count(len(values)) + values.astype("<f4").tobytes()


def encode_matrix(key: str, values: np.ndarray) -> bytes:
    return _entry_header(key) + b"FM " + b"".join(map(_count, values.shape)) + values.astype("<f4").tobytes()


def encode_posteriors(key: str, posteriors: scipy.sparse.csr_array) -> bytes:
    pairs = np.empty(posteriors.nnz, _PAIR)
    pairs["id_size"], pairs["id"] = 4, posteriors.indices
    pairs["weight_size"], pairs["weight"] = 4, posteriors.data
    frames = np.split(pairs, posteriors.indptr[1:-1])
    return _entry_header(key) + _count(len(frames)) + b"".join(_count(len(each)) + each.tobytes() for each in frames)


def _entry_header(key: str) -> bytes:
    return key.encode() + b" " + BINARY_MARK


def _count(number: int) -> bytes:
    return struct.pack("<bi", 4, number)


def _text_matrix(reader: Reader) -> np.ndarray:
    reader.expect("[")
    rows = []
    for line in iter(reader.stream.readline, b""):
        numbers, closed, _ = line.partition(b"]")
        if numbers.strip():
            rows.append(numbers.split())
        if closed:
            return np.array(rows, np.float32)
    raise reader.error("the file is cut short")
