"""Transcribe audio files of any length with any recogniser, in bounded memory.

A long recording is cut at its pauses, as `pack` cuts it, into temporary files. The recogniser gets a few minutes of
them at a time, and the times of its words are then moved back to the recording's.
"""

from __future__ import annotations

import math
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

from shard_tools.audio.waveform import naming_audio
from shard_tools.layer import Row
from shard_tools.packing.clips import ClipReader, Cutting, SilentAudioError, channels_of
from shard_tools.sources.listing import Entry, File
from shard_tools.sources.records import plain_name
from shard_tools.sources.sides import as_side
from shard_tools.sources.turns import entries_of_turns
from sstream.exports.names import numbered
from sstream.exports.selected_speech import TimedWord
from sstream.exports.timed_transcript import Segment, TimedTranscript, in_recording
from sstream.lang.scripts import join_words
from sstream.models.model import Model
from sstream.progress import clock, note
from sstream.recognisers import recogniser_for
from sstream.recognisers.recogniser import Speech
from sstream.runner.runtime import Runtime
from sstream.status import Status

_BATCH_SECONDS = 600


class _Piece(NamedTuple):
    """One utterance of the `number`th recording, saved at `path`."""

    number: int
    entry: Entry
    path: Path
    seconds: float


class Transcriber:
    """Transcribes files. Their sound is chosen as `pack` chooses it, by `cutting` and `split_channels`."""

    def __init__(
        self, model: Model, cutting: Cutting, split_channels: bool, runtime: Runtime, diarize: bool = False
    ) -> None:
        # A lexicon of words is slow to load, and only serves the confidences that training uses.
        self._model = model if model.has_subwords else model.without(Model.lexicon)
        self._recogniser = recogniser_for(self._model, runtime)
        self._cutting, self._split_channels, self._diarize = cutting, split_channels, diarize

    def transcribe(self, files: Mapping[str, Path]) -> list[TimedTranscript]:
        """Return a transcript for each of one speaker's files, by name. Each side of a call is another speaker."""
        segments: list[list[Segment]] = [[] for _ in files]
        with tempfile.TemporaryDirectory(prefix="sstream-") as folder:
            cut = [self._cut(number, *named, Path(folder)) for number, named in enumerate(files.items())]
            pieces = sorted((piece for own, _ in cut for piece in own), key=_side)
            for _, side in groupby(pieces, _side):
                for batch in _batches(list(side)):
                    rows = self._recogniser.recognise(Speech(piece.path.read_bytes()) for piece in batch)
                    for piece, row in zip(batch, rows, strict=True):
                        segments[piece.number].append(self._segment(piece, row))
        for file, own in zip(files.values(), segments, strict=True):
            own.sort(key=lambda segment: segment.start)
            self._note_outcome(file, own)
        return [TimedTranscript(*each) for each in zip(files, (seconds for _, seconds in cut), segments, strict=True)]

    def _cut(self, number: int, name: str, file: Path, folder: Path) -> tuple[list[_Piece], float]:
        """Save a file's utterances in `folder`, and return them with the length of the file."""
        pieces: list[_Piece] = []
        whole = Entry(name, name, None, name, File(str(file)))
        with naming_audio(file), closing(ClipReader(self._cutting)) as reader:
            for side in self._parts(whole, reader):
                try:
                    for entry, clip in reader.clips(side):
                        path = folder / f"{number}-{len(pieces)}.{clip.extension}"
                        path.write_bytes(clip.data)
                        pieces.append(_Piece(number, entry, path, clip.seconds))
                except SilentAudioError:
                    note(f"{file}: no speech was found" + ("" if side is whole else f" on the side {side.speaker}"))
            for message in reader.notes:
                note(f"{file}: {message}")
            return pieces, round(reader.seconds, 3)

    def _parts(self, whole: Entry, reader: ClipReader) -> list[Entry]:
        """Return an entry for each channel, for each speaker's turn, or else for each side of a call."""
        if self._split_channels and (channels := channels_of(whole.audio, self._cutting.track)) > 1:
            return [as_side(whole, each) for each in range(channels)]
        if self._diarize:
            from sstream.steps.speakers.listings import find_turns

            if turns := find_turns(whole, self._cutting):
                return list(entries_of_turns(whole, turns))
        return reader.sides(whole)

    def _segment(self, piece: _Piece, row: Row) -> Segment:
        step = self._recogniser.frame_seconds
        columns = (row.get(name, ()) for name in ("words", "word_starts", "word_ends", "word_confidences"))
        heard = [
            TimedWord(word, int(first) * step, int(last) * step, float(confidence))
            for word, first, last, confidence in zip(*columns, strict=True)
        ]
        entry = piece.entry
        start = entry.span[0] if entry.span else 0.0
        end = round(start + piece.seconds, 3)
        text, words = join_words(word.word for word in heard), in_recording(heard, start, end)
        status, language = str(row["status"]), row.get("language") or self._model.text_settings.language
        return Segment(entry.id, entry.speaker, entry.channel, round(start, 3), end, status, text, words, language)

    def _note_outcome(self, file: Path, segments: list[Segment]) -> None:
        """Say where the text cannot be trusted, and which languages were detected, since few formats show either."""
        for status in sorted({segment.status for segment in segments} - {Status.OK}):
            spans = _spans(segments, "status", status)
            note(f"{file}: the status is {status} at {spans}, so words there may be wrong or missing")
        detected = {each.language for each in segments if each.language} - {self._model.text_settings.language}
        for language in sorted(detected):
            where = f" at {_spans(segments, 'language', language)}" if len(detected) > 1 else ""
            note(f"{file}: the language is {language}{where}")


def recording_names(files: Iterable[Path]) -> dict[str, Path]:
    """Name each file without its extension, in valid Unicode. Names that a CTM could not tell apart are numbered."""
    named, taken = {}, set[str]()
    for file in files:
        stem = os.fsencode(file.stem).decode(errors="backslashreplace")
        name = next(name for name in numbered(stem, "-") if plain_name(name) not in taken)
        taken.add(plain_name(name))
        named[name] = file
    return named


def _side(piece: _Piece) -> tuple[int, str]:
    """Tell apart the speakers whose features are normalised separately."""
    return piece.entry.channel or 0, "" if piece.entry.overlapped is None else piece.entry.speaker


def _spans(segments: list[Segment], field: str, value: str) -> str:
    """List the times of each run of segments that have this value."""
    runs = (list(run) for found, run in groupby(segments, attrgetter(field)) if found == value)
    return ", ".join(f"{clock(run[0].start)}-{clock(max(each.end for each in run))}" for run in runs)


def _batches(pieces: list[_Piece]) -> Iterator[list[_Piece]]:
    """Split one speaker's pieces into equal batches, since a recogniser holds a batch's features and normalises them.

    Only the pieces of long recordings count towards a batch's size, so short files are always normalised together.
    """
    sizes = [piece.seconds if piece.entry.span else 0.0 for piece in pieces]
    count = math.ceil(sum(sizes) / _BATCH_SECONDS)
    target = sum(sizes) / count if count > 1 else math.inf
    filled, batch = 0.0, list[_Piece]()
    for piece, size in zip(pieces, sizes, strict=True):
        if filled + size / 2 > target:
            yield batch
            filled, batch = filled - target, []
        batch.append(piece)
        filled += size
    yield batch
