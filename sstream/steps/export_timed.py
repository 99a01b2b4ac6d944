"""The formats of timed transcripts, and the files that they are written to."""

from __future__ import annotations

import json
import os
import re
import unicodedata
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.sources.records import plain_name
from shard_tools.storage import locate, open_output
from sstream.steps.export import ctm_line
from sstream.steps.export_subtitles import format_srt, format_vtt
from sstream.steps.export_textgrid import format_textgrid
from sstream.steps.timed_transcript import TimedTranscript, corpus_transcripts

_UNSAFE_IN_NAMES = re.compile(r'^\.|[\x00-\x1f/\\:*?"<>|%]')
_MAX_NAME_BYTES = 220


class TimedFormat(NamedTuple):
    """A format of one recording's transcript. `join` puts several recordings into one file, if the format can."""

    suffix: str
    render: Callable[[TimedTranscript], str]
    join: Callable[[Iterable[str]], Iterable[str]] | None = None


def _format_text(transcript: TimedTranscript) -> str:
    """Return the words on one line, or with several speakers a line for each utterance."""
    if len(transcript.speakers) < 2:
        return transcript.text
    return "\n".join(f"{segment.speaker}: {segment.text}" for segment in transcript.segments if segment.text)


def _format_ctm(transcript: TimedTranscript) -> str:
    return "".join(
        ctm_line(plain_name(transcript.recording), start, end - start, word, confidence, segment.channel)
        for segment in sorted(transcript.segments, key=lambda segment: segment.channel or 0)
        for word, start, end, confidence in segment.words or ()
    )


def _format_json(transcript: TimedTranscript) -> str:
    return json.dumps(transcript.to_json(), ensure_ascii=False) + "\n"


def _json_array(documents: Iterable[str]) -> Iterable[str]:
    yield "["
    for number, document in enumerate(documents):
        yield (",\n" if number else "\n") + document.rstrip("\n")
    yield "\n]\n"


FORMATS = {
    "text": TimedFormat(".txt", _format_text),
    "ctm": TimedFormat(".ctm", _format_ctm, iter),
    "srt": TimedFormat(".srt", format_srt),
    "vtt": TimedFormat(".vtt", format_vtt),
    "webvtt": TimedFormat(".vtt", format_vtt),
    "textgrid": TimedFormat(".TextGrid", format_textgrid),
    "json": TimedFormat(".json", _format_json, _json_array),
}


class TranscriptOutput:
    """Where and in which format `transcribe` writes. All is checked at once, before any audio is decoded."""

    def __init__(self, format: str | None, out: str | os.PathLike[str] | None, recordings: list[str]) -> None:
        if out is not None and "://" in os.fspath(out):
            raise InputError(f"a transcript is written to a disk, not to {locate(out)}")
        self._out = None if out is None else Path(out)
        if format is None:
            suffix = self._out.suffix.lower() if self._out else ""
            format = next((name for name, known in FORMATS.items() if known.suffix.lower() == suffix), "text")
        if format.lower() not in FORMATS:
            raise InputError(f"there is no format {format!r}: choose text, srt, vtt, textgrid, json or ctm")
        self._format, self._paths = FORMATS[format.lower()], list[Path]()
        if self._out and _is_one_file(self._out):
            _check_one_file(self._out, self._format, len(recordings))
        elif self._out:
            self._paths = _new_files(self._out, recordings, self._format)

    def write(self, transcripts: Iterable[TimedTranscript]) -> list[str]:
        """Return the transcripts in the format. In a folder, each is written as soon as it is ready."""
        documents = []
        for number, transcript in enumerate(transcripts):
            documents.append(self._format.render(transcript))
            if self._paths:
                _write_text(self._paths[number], [_as_lines(documents[-1])])
        if self._out and not self._paths and documents:
            join = self._format.join if len(documents) > 1 else None
            _write_text(self._out, (join or iter)(map(_as_lines, documents)))
        return documents


def export_timed(corpus: Corpus, layer: Layer | None, out: Path, format: TimedFormat) -> None:
    """Write a file for each recording into the folder `out`, unless `out` names one file."""
    if layer is None and not any(shard.transcribed for shard in corpus.shards):
        raise InputError(f"{corpus.location} has no transcripts, so name a --layer that has words")
    recordings = sorted({name for shard in corpus.shards for name in corpus.index(shard, "recording")[0].to_pylist()})
    documents = ((transcript.recording, format.render(transcript)) for transcript in corpus_transcripts(corpus, layer))
    if _is_one_file(out):
        _check_one_file(out, format, len(recordings))
        _write_text(out, (format.join or iter)(document for _, document in documents))
        return
    paths = dict(zip(recordings, _new_files(out, recordings, format), strict=True))
    for recording, document in documents:
        _write_text(paths[recording], [document])


def _is_one_file(out: Path) -> bool:
    """Return whether `out` is standard output or a file, and not a folder. A new path is judged by its extension."""
    suffixes = tuple(known.suffix.lower() for known in FORMATS.values())
    has_suffix = out.name.lower().removesuffix(".gz").endswith((*suffixes, ".webvtt"))
    return str(out) == "-" or (not out.is_dir() and (out.exists() or has_suffix))


def _check_one_file(out: Path, format: TimedFormat, recordings: int) -> None:
    """Refuse to put several recordings into one file of a format that holds only one."""
    if recordings > 1 and format.join is None:
        place = "standard output" if str(out) == "-" else out
        raise InputError(
            f"a {format.suffix} file holds one recording, so {recordings} cannot go to {place}: name a folder to write"
        )


def _new_files(folder: Path, recordings: Iterable[str], format: TimedFormat) -> list[Path]:
    """Return a path in `folder` for each recording, and refuse a path that exists.

    Characters that a file name cannot hold are written as in a URL. Names that would still be the same, even if only on
    a file system that ignores letter case, are numbered.
    """
    paths, taken = [], set()
    for recording in recordings:
        safe = _UNSAFE_IN_NAMES.sub(lambda match: quote(match[0], safe="").replace(".", "%2E"), recording)
        name = stem = safe.encode(errors="backslashreplace")[:_MAX_NAME_BYTES].decode(errors="ignore")
        number = 1
        while (key := unicodedata.normalize("NFC", name).casefold()) in taken:
            number += 1
            name = f"{stem}-{number}"
        taken.add(key)
        paths.append(folder / f"{name}{format.suffix}")
        if paths[-1].exists():
            raise InputError(f"{folder} already has a {paths[-1].name}: choose a new folder")
    return paths


def _as_lines(document: str) -> str:
    return document if not document or document.endswith("\n") else document + "\n"


def _write_text(path: Path, pieces: Iterable[str]) -> None:
    with open_output(path) as file:
        file.writelines(piece.encode(errors="backslashreplace") for piece in pieces)
