"""Archives of Kaldi lattices or alignments as a layer."""

from __future__ import annotations

import hashlib
import math
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

from shard_tools.corpus import Corpus, Shard, Utterance
from shard_tools.errors import InputError
from shard_tools.layer import Layer, Row
from shard_tools.storage import Place
from sstream.cluster.cluster import Cluster
from sstream.exports.names import KaldiNames
from sstream.features.settings import FRAME_SECONDS
from sstream.kaldi.lattices import read_lattices
from sstream.kaldi.tables import read_alignments
from sstream.lattice.codec import decode_lattice, encode_lattice
from sstream.lattice.word_lattice import word_lattice
from sstream.layers.columns import ALIGNMENT_COLUMNS, DECODED_SCHEMA
from sstream.models.hybrid import HybridModel
from sstream.models.labels import start_labels
from sstream.progress import Progress, note, some
from sstream.recognisers.hypothesis import Hypothesis
from sstream.runner.job import Job
from sstream.status import Status
from sstream.steps.align import alignment_row

_FRAME_SLACK = 4  # the window overhangs by 1.5 frames, and the last one is rounded down
_Entries = Iterable[tuple[str, int, bytes]]  # each utterance's id, number of frames, and data
_ToRow = Callable[[Utterance, bytes], Row]


class _Spool:
    """Holds archive entries in a temporary file until their shard is written, since archives come in any order."""

    def __init__(self, file: IO[bytes], corpus: Corpus, entries: _Entries) -> None:
        seconds = {utterance.id: utterance.seconds for utterance in corpus}
        names = KaldiNames(corpus)
        exported = {key: utterance.id for utterance in corpus if (key := names.key(utterance)) != utterance.id}
        self._places: dict[str, tuple[int, int]] = {}
        self._file, strangers, digest = file, [], hashlib.sha256()
        with Progress("Reading archives", len(seconds)) as progress:
            for name, frames, data in entries:
                key = name if name in seconds else exported.get(name, name)
                if key not in seconds:
                    strangers.append(key)
                    continue
                if key in self._places:
                    raise InputError(f"the archives have {key} twice")
                if abs(frames - seconds[key] / FRAME_SECONDS) > _FRAME_SLACK:
                    raise InputError(
                        f"{key} lasts {seconds[key]:.2f} s but has {frames} frames in the archive. "
                        f"Only frames of {FRAME_SECONDS} s can be imported"
                    )
                self._places[key] = file.tell(), file.write(data)
                digest.update(key.encode() + data)
                progress.advance(1)
        if not self._places:
            raise InputError(f"no utterance of the archives is in {corpus.location}: {some(strangers)}")
        if strangers:
            note(f"{len(strangers)} utterances of the archives are not in the corpus: {some(strangers)}")
        self.fingerprint = digest.hexdigest()[:16]

    def get(self, key: str) -> bytes | None:
        if key not in self._places:
            return None
        offset, size = self._places[key]
        self._file.seek(offset)
        return self._file.read(size)


@dataclass(frozen=True)
class _ImportJob(Job):
    columns: pa.Schema
    spool: _Spool
    to_row: _ToRow

    @property
    def schema(self) -> pa.Schema:
        return self.columns

    def prepare(self, shard: Shard, numbers: Sequence[int]) -> Iterator[Row]:
        utterances = self.layer.corpus.utterances(shard)
        for utterance in (utterances[number] for number in numbers):
            data = self.spool.get(utterance.id)
            yield {"status": Status.MISSING} if data is None else self.to_row(utterance, data)


def import_lattices(model: HybridModel, corpus: Corpus, place: Place, archives: Sequence[Path]) -> Layer:
    sizes = model.hmm.transitions.labels, len(model.graph.words)
    entries = (
        (key, int(lattice.state_frames()[-1]), encode_lattice(lattice))
        for archive in archives
        for key, lattice in read_lattices(archive, *sizes)
        if lattice is not None
    )

    def to_row(utterance: Utterance, data: bytes) -> Row:
        lattice, beam = word_lattice(decode_lattice(data), model.boundaries, model.scales, math.inf)
        return Hypothesis(lattice, beam).to_row(model)

    return _import(model, corpus, place, "decoded", entries, to_row, determinize="words", rescoring={})


def import_alignments(model: HybridModel, corpus: Corpus, place: Place, archives: Sequence[Path]) -> Layer:
    labels = model.hmm.transitions.labels
    entries = ((key, len(a), a.tobytes()) for archive in archives for key, a in read_alignments(archive, labels))

    def to_row(utterance: Utterance, data: bytes) -> Row:
        return alignment_row(np.frombuffer(data, np.int32), (utterance.text or "").split(), model.hmm)

    return _import(model, corpus, place, "aligned", entries, to_row)


def _import(
    model: HybridModel, corpus: Corpus, place: Place, kind: str, entries: _Entries, to_row: _ToRow, **settings: Any
) -> Layer:
    with tempfile.TemporaryFile() as file:
        spool = _Spool(file, corpus, entries)
        layer = start_labels(model, corpus, place, kind, archives=spool.fingerprint, **settings)
        schema = DECODED_SCHEMA if kind == "decoded" else pa.schema(ALIGNMENT_COLUMNS)
        return Cluster(workers=0).run(_ImportJob(layer, schema, spool, to_row), "Importing")
