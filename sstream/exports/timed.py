"""The formats of timed transcripts, and the files that they are written to."""

from __future__ import annotations

import json
import os
import re
import unicodedata
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.outputs import STANDARD_OUTPUT, Outputs
from shard_tools.sources.records import plain_name
from shard_tools.storage import locate
from sstream.exports.folder import check_export_folder
from sstream.exports.lines import ctm_line, sort_ctm
from sstream.exports.names import numbered
from sstream.exports.subtitles import CueLimits, format_srt, format_vtt
from sstream.exports.textgrid import format_textgrid
from sstream.exports.timed_transcript import TimedTranscript, corpus_transcripts

_UNSAFE_IN_NAMES = re.compile(r'^\.|[\x00-\x1f/\\:*?"<>|%]')
_MAX_NAME_BYTES = 220


class TimedFormat(NamedTuple):
    """A format of one recording's transcript. `join` puts several recordings into one file, if the format can.

    `signature` is found near the start of every such file that is not empty.
    """

    suffix: str
    render: Callable[[TimedTranscript], str]
    signature: bytes = b""
    join: Callable[[Iterable[str]], Iterable[str]] | None = None


def _format_text(transcript: TimedTranscript) -> str:
    """Return the words on one line, or with several speakers a line for each turn."""
    if len(transcript.speakers) < 2:
        return transcript.text
    return "\n".join(f"{turn.speaker}: {turn.text}" for turn in transcript.turns())


def _format_ctm(transcript: TimedTranscript) -> str:
    lines = (
        ctm_line(plain_name(transcript.recording), start, end - start, word, confidence, segment.channel)
        for segment in transcript.segments
        for word, start, end, confidence in segment.words or ()
    )
    return "".join(sort_ctm(lines))


def _format_rttm(transcript: TimedTranscript) -> str:
    recording = plain_name(transcript.recording)
    return "".join(
        f"SPEAKER {recording} {(each.channel or 0) + 1} {each.start:.3f} {each.end - each.start:.3f} <NA> <NA> "
        f"{plain_name(each.speaker)} <NA> <NA>\n"
        for each in transcript.segments
    )


def _join_ctm(documents: Iterable[str]) -> Iterator[str]:
    return sort_ctm(line + "\n" for document in documents for line in document.split("\n") if line)


def _format_json(transcript: TimedTranscript) -> str:
    return json.dumps(transcript.to_json(), ensure_ascii=False) + "\n"


def _json_array(documents: Iterable[str]) -> Iterable[str]:
    yield "["
    for number, document in enumerate(documents):
        yield (",\n" if number else "\n") + document.rstrip("\n")
    yield "\n]\n"


def timed_formats(limits: CueLimits) -> dict[str, TimedFormat]:
    vtt = TimedFormat(".vtt", partial(format_vtt, limits=limits), b"WEBVTT")
    return {
        "text": TimedFormat(".txt", _format_text),
        "ctm": TimedFormat(".ctm", _format_ctm, join=_join_ctm),
        "srt": TimedFormat(".srt", partial(format_srt, limits=limits), b" --> "),
        "vtt": vtt,
        "webvtt": vtt,
        "textgrid": TimedFormat(".TextGrid", format_textgrid, b"ooTextFile"),
        "rttm": TimedFormat(".rttm", _format_rttm, b"SPEAKER ", iter),
        "json": TimedFormat(".json", _format_json, b'{"recording": ', _json_array),
    }


FORMATS = timed_formats(CueLimits())


def choose_format(name: str, line_width: int | None, cue_seconds: float | None) -> TimedFormat:
    """Return the format of this name. Subtitles get the limits that are given."""
    if name.lower() not in FORMATS:
        raise InputError(f"there is no format {name!r}: choose text, srt, vtt, textgrid, json, ctm or rttm")
    if name.lower() not in ("srt", "vtt", "webvtt") and (line_width, cue_seconds) != (None, None):
        raise InputError(f"--line-width and --cue-seconds are for the formats srt and vtt, not {name}")
    width = CueLimits.line_width if line_width is None else line_width
    return timed_formats(CueLimits(width, CueLimits.cue_seconds if cue_seconds is None else cue_seconds))[name.lower()]


def format_of_file(out: str | os.PathLike[str] | None) -> str:
    """Return the name of the format that a file's extension stands for, or else `text`."""
    suffix = Path(os.fspath(out or "").lower().removesuffix(".gz")).suffix
    return next((name for name, known in FORMATS.items() if known.suffix.lower() == suffix), "text")


class TranscriptOutput:
    """Where the transcripts of `recordings` go: to one file, to a file each in a folder, or nowhere.

    The files are checked at once, before any transcript is made.
    """

    def __init__(
        self, format: TimedFormat, out: str | os.PathLike[str] | None, recordings: Sequence[str], outputs: Outputs
    ) -> None:
        self._format, self._outputs, self._file, self._paths = format, outputs, None, dict[str, Path]()
        if out is None:
            return
        if "://" in os.fspath(out):
            raise InputError(f"a transcript is written to a disk, not to {locate(out)}")
        if _is_one_file(path := Path(out).expanduser()):
            outputs.check_file(path, format.signature)
            _check_one_file(path, format, len(recordings))
            self._file = path
        else:
            names = list(_file_names(recordings, format.suffix))
            check_export_folder(outputs, path, dict.fromkeys(names, format.signature))
            self._paths = {recording: path / name for recording, name in zip(recordings, names, strict=True)}

    def has_file(self, recording: str) -> bool:
        """Return whether the folder already has a file for this recording."""
        return recording in self._paths and self._paths[recording].exists()

    def render(self, transcripts: Iterable[TimedTranscript]) -> Iterator[str]:
        """Yield the transcripts in the format. In a folder, each is written as soon as it is ready."""
        for transcript in transcripts:
            document = self._format.render(transcript)
            if self._paths:
                self._outputs.write_text(self._paths[transcript.recording], [_as_lines(document)])
            yield document

    def finish(self, documents: Iterable[str], joined: bool) -> None:
        """Go through what `render` yields, and write it if it goes to one file, `joined` or as it is."""
        if self._file is None:
            deque(documents, maxlen=0)
        else:
            join = self._format.join if joined else None
            self._outputs.write_text(self._file, (join or iter)(map(_as_lines, documents)))


def export_timed(corpus: Corpus, layer: Layer | None, out: Path, format: TimedFormat, outputs: Outputs) -> None:
    """Write a file for each recording into the folder `out`, unless `out` names one file."""
    recordings = sorted({name for shard in corpus.shards for name in corpus.index(shard, "recording")[0].to_pylist()})
    output = TranscriptOutput(format, out, recordings, outputs)
    output.finish(output.render(corpus_transcripts(corpus, layer)), joined=True)


def _is_one_file(out: Path) -> bool:
    """Return whether `out` is standard output or a file, and not a folder. A new path is judged by its extension."""
    suffixes = tuple(known.suffix.lower() for known in FORMATS.values())
    has_suffix = out.name.lower().removesuffix(".gz").endswith((*suffixes, ".webvtt"))
    return str(out) == STANDARD_OUTPUT or (not out.is_dir() and (out.exists() or has_suffix))


def _check_one_file(out: Path, format: TimedFormat, recordings: int) -> None:
    """Refuse to put several recordings into one file of a format that holds only one."""
    if recordings > 1 and format.join is None:
        place = "standard output" if str(out) == STANDARD_OUTPUT else out
        raise InputError(
            f"a {format.suffix} file holds one recording, so {recordings} cannot go to {place}: name a folder to write"
        )


def _file_names(recordings: Iterable[str], suffix: str) -> Iterator[str]:
    """Yield a file name for each recording.

    Characters that a file name cannot hold are written as in a URL. Names that would still be the same, even if only on
    a file system that ignores letter case, are numbered.
    """
    taken = set[str]()
    for recording in recordings:
        safe = _UNSAFE_IN_NAMES.sub(lambda match: quote(match[0], safe="").replace(".", "%2E"), recording)
        stem = safe.encode(errors="backslashreplace")[:_MAX_NAME_BYTES].decode(errors="ignore")
        name = next(name for name in numbered(stem, "-") if _folded(name) not in taken)
        taken.add(_folded(name))
        yield name + suffix


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _as_lines(document: str) -> str:
    return document if not document or document.endswith("\n") else document + "\n"
