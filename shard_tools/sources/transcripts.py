"""Attach the transcript files of a folder to its audio. For each recording, the first of these that exists is used:

NAME.txt or NAME.lab beside NAME.wav           the text, or lines that start with times
text, transcripts.txt, *.trans.txt             lines of `NAME TEXT`, the last as in LibriSpeech
NAME.stm, .eaf, .TextGrid, .cha, .vtt, .srt    beside the audio or in a twin tree. Some name their audio themselves
NAME.txt or NAME.lab in a twin tree            as in VCTK
NAME.json, .tsv, .wrd                          timed segments or words, or an object with a field of text
any other list of `NAME TEXT` lines
"""

from __future__ import annotations

import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import count, groupby, islice
from pathlib import Path

from shard_tools.disk_table import DiskTable
from shard_tools.errors import InputError
from shard_tools.sources import timed
from shard_tools.sources.audio_tree import AudioTree, stem_of
from shard_tools.sources.files import is_audio, uncompressed_name
from shard_tools.sources.listing import Listing
from shard_tools.sources.plain_text import has_same_words, read_plain_text
from shard_tools.sources.records import Record, check_span
from shard_tools.sources.timed.cue import Cue
from shard_tools.text import Line, duplicate_error, keyed_lines

_PLAIN = ".txt", ".lab"
_LISTS = re.compile(r"(text|transcripts\.txt|.*\.trans\.txt)")
_LIST_HINT = re.compile(r"transcri|text|prompt|sentence|label", re.IGNORECASE)
_NOT_TRANSCRIPTS = re.compile(
    r"(readme|licen[sc]e|copying|speakers?|chapters|books|translations?|segments|metainfo|handles)\b", re.IGNORECASE
)
_SECOND_SUFFIXES = ".original", ".normalized"  # as in LibriTTS
_SPOKEN = "-orig"  # yt-dlp's mark on the captions that are not translated, as in talk.de-orig.vtt
_DEFAULT_LABELS = re.compile(r"labels?( track)?( \d+)?", re.IGNORECASE)
_NOTED_TIER_CHOICES = 5


def is_list(path: Path) -> bool:
    """Return whether a file has one of the usual names for lines of `NAME TEXT`."""
    return bool(_LISTS.fullmatch(uncompressed_name(path.name)))


class Transcripts:
    """The transcripts of the audio in a tree. The files that give text are added to `used`."""

    def __init__(self, tree: AudioTree, listing: Listing, is_listed: DiskTable, used: DiskTable) -> None:
        """`is_listed` holds the real paths of the audio whose text comes from a table."""
        self._tree, self._listing, self._is_listed, self._used = tree, listing, is_listed, used
        self._encoding = listing.reading.encoding
        self._owners = DiskTable()  # for each recording, the file and line of its transcript, and the text if untimed
        self._cues = DiskTable()
        self._tier_notes = Counter[str]()

    def attach(self, files: Iterable[str]) -> None:
        """Read those of the files that are transcripts of audio in the tree."""
        waiting = DiskTable()
        for file in files:
            path = Path(file)
            if is_list(path) or timed.suffix_of(path) in (*timed.FORMATS, *timed.SHARED_FORMATS):
                groups = self._audio_named_like(path)
                waiting.add(file, groups, rank=f"{_rank(path, groups):02d}{file}")
        for file, groups in waiting.items():
            path = Path(file)
            if is_list(path):
                self._attach_list(path, is_sure=True)
            elif len(groups) == 1 and not any(map(self._is_free, groups[0])):
                continue
            elif timed.is_timed(path):
                self._attach_unless_translated(path, waiting)
            elif groups and timed.suffix_of(path) in (*_PLAIN, ".json"):
                self._attach_plain(path, groups, waiting)
            elif timed.suffix_of(path) not in _PLAIN or _NOT_TRANSCRIPTS.match(path.name):
                continue
            elif self._looks_like_a_list(path):
                self._attach_list(path, is_sure=False)
            else:
                self._skip(path, _stem(path), [])
        self.add_notes()

    def _attach_unless_translated(self, path: Path, files: DiskTable) -> None:
        """Attach a timed transcript, unless it is one of several languages, of which the spoken one is unknown."""
        shorter, language = os.path.splitext(_stem(path))
        if language and not is_audio(_stem(path)) and not self._tree.belonging_to(path, _stem(path)):
            namesakes = (Path(file) for file, _ in files.items(os.path.join(path.parent, f"{shorter}.")))
            versions = {_stem(file) for file in namesakes if timed.is_timed(file) or _stem(file) == shorter}
            if len(versions) > 1 and not language.endswith(_SPOKEN) and self._audio_named_like(path):
                if shorter not in versions and not any(version.endswith(_SPOKEN) for version in versions):
                    self._listing.skip(_stem(path), f"{path} is one of several languages: keep only the spoken one")
                return
        self.attach_timed(path)

    def attach_timed(self, path: Path) -> None:
        transcript = timed.read_transcript(path, self._listing.reading)
        named = next(filter(None, (self._audio_called(path, name) for name in transcript.media)), None)

        @cache
        def has_one_recording() -> bool:
            return len({cue.recording for cue in timed.read_transcript(path, self._listing.reading).cues}) == 1

        @cache
        def audio_of(recording: str | None) -> list[str]:
            groups = self._audio_called(path, recording) if recording else named
            if not groups and (recording is None or has_one_recording()):
                groups = self._audio_named_like(path) or self._only_audio(path)
            if groups and len(groups) == 1:
                return [audio for audio in groups[0] if self._claim(audio, Line(path, 0, ""), None) == path]
            self._skip(path, recording or _stem(path), groups or [])
            return []

        wanted = (cue for cue in transcript.cues if cue.text != "" or transcript.keeps_empty_cues)
        numbers = count()
        for recording, group in groupby(wanted, lambda cue: cue.recording):
            cues = list(group)
            for audio in audio_of(recording):
                for cue in transcript.fit(cues, Path(audio)):
                    self._add_cue(audio, next(numbers), cue, transcript.has_local_speakers)
        if transcript.note and (str(path) in self._used or not transcript.cues):
            self._listing.has_columns = True
            self._tier_notes[transcript.note] += 1

    def add_notes(self) -> None:
        for note, files in self._tier_notes.most_common(_NOTED_TIER_CHOICES):
            self._listing.notes.append(f"In {files} {'file' if files == 1 else 'files'}, {note}")
        if rest := sum(files for _, files in self._tier_notes.most_common()[_NOTED_TIER_CHOICES:]):
            self._listing.notes.append(f"In {rest} more files, tiers with other names were chosen in the same way.")

    def is_named_after_audio(self, path: Path) -> bool:
        return bool(self._audio_named_like(path))

    def whole_record_of(self, audio: str) -> Record:
        """Return the record of a whole recording, with its transcript if it has one without times."""
        file, number, text = self._owners.get(audio) or (audio, 0, None)
        return Record(Line(Path(file), number, ""), audio, text)

    def records_of(self, audio: str) -> Iterator[Record]:
        """Yield a record for each timed segment of a recording."""
        for _, (file, number, start, end, fields) in self._cues.items(f"{audio}\0") if self._cues else ():
            span = None if (start, end) == (0, math.inf) else (start, end)
            yield Record(Line(Path(file), number, ""), audio, span=span, may_share_span=not fields["id"], **fields)

    def _attach_plain(self, path: Path, groups: list[list[str]], files: DiskTable) -> None:
        reading = self._listing.reading
        if len(groups) > 1:
            self._skip(path, _stem(path), groups)
        elif text := read_plain_text(path, reading):
            namesakes = (Path(file) for file, _ in files.items(os.path.join(path.parent, f"{_stem(path)}.")))
            if any(_stem(file) == _stem(path) and has_same_words(file, text, reading) for file in namesakes):
                return
            for audio in groups[0]:
                self._claim(audio, Line(path, 0, ""), text)

    def _attach_list(self, path: Path, is_sure: bool) -> None:
        """Attach lines of `NAME TEXT`. If the file `is_sure` to be a list, audio that another list has is an error."""
        for key, line in keyed_lines(path, self._encoding):
            groups = self._audio_called(path, key)
            if len(groups) != 1:
                self._listing.skip(stem_of(key), _why_not(line, groups) if groups else "has text but no audio")
            for audio in groups[0] if len(groups) == 1 else ():
                file, number, _ = self._owners.get(audio) or ("", 0, None)
                if number and (is_sure or file == str(path)):
                    raise duplicate_error(key, line, Line(Path(file), number, ""))
                self._claim(audio, line, line.text)

    def _looks_like_a_list(self, path: Path) -> bool:
        try:
            lines = list(islice(keyed_lines(path, self._encoding or "latin-1"), 20))
        except InputError:
            return False
        least_words = 1 if _LIST_HINT.search(path.name) else 2
        if len(lines) < least_words:
            return False
        with_text = [key for key, line in lines if sum(word[0].isalpha() for word in line.text.split()) >= least_words]
        return 2 * sum(bool(self._audio_called(path, key)) for key in with_text) > len(lines)

    def _add_cue(self, audio: str, number: int, cue: Cue, has_local_speaker: bool) -> None:
        start = max(cue.start, 0)
        if start >= cue.end:
            times = f"runs from {cue.start} to {cue.end} s" if cue.start or cue.end else "has no times"
            reason = f"{cue.line.place}: {(cue.text or '')[:40]!r} {times}, so it has no audio"
            self._listing.skip(f"{Path(audio).stem}-{number + 1}", reason)
            return
        row = str(cue.line.path), cue.line.number, *check_span(cue.line, start, cue.end)
        fields = {"text": cue.text, "speaker": cue.speaker, "id": cue.id, "channel": cue.channel}
        self._cues.add(f"{audio}\0{len(self._cues):012d}", [*row, fields | {"has_local_speaker": has_local_speaker}])

    def _claim(self, audio: str, line: Line, text: str | None) -> Path | None:
        """Make a file the transcript of a recording unless it has one, and return the file that is its transcript."""
        if self._is_free(audio):
            self._owners.add(audio, [str(line.path), line.number, text])
            self._used.add(str(line.path))
        owner = self._owners.get(audio)
        return owner and Path(owner[0])

    def _is_free(self, audio: str) -> bool:
        return audio not in self._owners and not (self._is_listed and os.path.realpath(audio) in self._is_listed)

    def _skip(self, path: Path, key: str, groups: list[list[str]]) -> None:
        reason = _why_not(Line(path, 0, ""), groups) if groups else f"{path} has no audio file of the same name"
        self._listing.skip(key, reason)

    def _audio_called(self, path: Path, name: str) -> list[list[str]]:
        """Return the audio that a transcript means by a name or path in it, in a group for each folder."""
        name = name.replace("\\", "/")
        written = os.path.join(path.parent, name.removeprefix("./"))
        for file in written, os.path.normpath(written):
            if file in self._tree:
                return [[file]]
        folder, _, base = name.rpartition("/")
        groups = self._tree.belonging_to(path, stem_of(base))
        if folder and not is_audio(base):
            groups = [[file] for file in self._tree.named(base, self._tree.part_of(path), os.path.basename(folder))]
        return groups

    def _audio_named_like(self, path: Path) -> list[list[str]]:
        """Return the audio with a transcript's own name. That may have a second suffix, as `talk.en.srt` has."""
        stem = _stem(path)
        shorter, second_suffix = os.path.splitext(stem)
        groups = self._tree.belonging_to(path, stem)
        if groups or not second_suffix:
            return groups
        is_language = timed.suffix_of(path) in timed.FORMATS and re.fullmatch(r"\.[A-Za-z][A-Za-z_-]*", second_suffix)
        if is_audio(stem):
            return self._audio_called(path, stem)
        return self._tree.belonging_to(path, shorter) if is_language or second_suffix in _SECOND_SUFFIXES else []

    def _only_audio(self, path: Path) -> list[list[str]]:
        """Audacity names its file after the label track, so such a file belongs to the one recording beside it."""
        audio = self._tree.only_audio_in(path.parent) if _DEFAULT_LABELS.fullmatch(_stem(path)) else None
        return [[audio]] if audio else []


def _rank(path: Path, groups: list[list[str]]) -> int:
    """Return a file's place in the order of this module's docstring. `groups` are the audio with the file's name."""
    suffix = timed.suffix_of(path)
    if is_list(path):
        return 10
    if suffix in timed.FORMATS:
        return 20 + list(timed.FORMATS).index(suffix)
    if not groups:
        return 50
    if suffix not in _PLAIN:
        return 40
    is_beside = os.path.dirname(groups[0][0]) == str(path.parent)
    is_as_printed = _stem(path).endswith(".original")
    return (0 if is_beside else 30) + _PLAIN.index(suffix) + 2 * is_as_printed


def _stem(path: Path) -> str:
    return os.path.splitext(uncompressed_name(path.name))[0]


def _why_not(line: Line, groups: list[list[str]]) -> str:
    return f"{line.place} could belong to {groups[0][0]} or to {groups[1][0]}, so it is attached to neither"
