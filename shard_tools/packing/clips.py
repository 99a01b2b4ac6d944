"""Read and cut the audio of a listing's entries, giving the bytes that a corpus stores."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack
from functools import lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from shard_tools.audio import matrices, pauses
from shard_tools.audio.calls import is_call
from shard_tools.audio.containers import Part
from shard_tools.audio.limits import MAX_RECORDING_SECONDS, MAX_UTTERANCE_SECONDS, AudioError
from shard_tools.audio.recording import Recording, count_channels, decode_parts, open_recording
from shard_tools.audio.waveform import Clip, encode_audio, read_stored
from shard_tools.packing.source_audio import content_of, digest_content, file_version, read_matrix, stamp_of
from shard_tools.sources.listing import Audio, Command, Entry, File, Matrix
from shard_tools.sources.records import segment_id
from shard_tools.sources.sides import as_side, named_speaker

if TYPE_CHECKING:
    from shard_tools.audio.ffmpeg import DecodedAudio

_CUT_ABOVE_SECONDS, _CUT_TO_SECONDS = 60.0, 30.0
_MAX_FLAC_CHANNELS = 8
_SHARED_RECORDINGS = 4
_KEPT_APART = "the two channels carry different speech, so each is a speaker of its own (--mix-channels mixes them)"


class SilentAudioError(AudioError):
    """A long recording has no sound to cut out."""


class Cutting(NamedTuple):
    """Which sound track and channel to keep, and how to cut long recordings.

    Untranscribed audio longer than `max_seconds` is cut at pauses into pieces of at most that length. Each piece keeps
    `padding` seconds of the pauses around it. `track` is a number, counted from 0, or a language. With `mix_channels`,
    even the two sides of a call are mixed.
    """

    channel: int | None = None
    max_seconds: float | None = None
    padding: float = 0.3
    track: str | None = None
    mix_channels: bool = False


class ClipReader:
    """Reads the audio of entries. The last recording stays open, because its segments are listed consecutively.

    `stamp` and `digest` are those of the last audio at the time when it was opened. Audio that cannot be read has none.
    """

    def __init__(self, cutting: Cutting) -> None:
        self.cutting, self._files = cutting, ExitStack()
        self._opened: tuple[tuple[Audio, float, bool], Recording | AudioError] | None = None
        self.stamp: str | None = None
        self.digest: str | None = None

    @property
    def notes(self) -> list[str]:
        """What was odd about the last recording, and has been put right."""
        return sorted(self._recording.notes) if self._recording else []

    @property
    def seconds(self) -> float:
        """The length of the last recording."""
        return self._recording.seconds if self._recording else 0.0

    @property
    def channels(self) -> int:
        """The number of channels of the last recording."""
        return self._recording.samples.channels if self._recording else 1

    @property
    def _recording(self) -> Recording | None:
        return self._opened[1] if self._opened and isinstance(self._opened[1], Recording) else None

    def close(self) -> None:
        self._opened = self.stamp = self.digest = None
        self._files.close()

    def sides(self, entry: Entry) -> list[Entry]:
        """Return an entry for each side if `entry` is an untranscribed call, and otherwise the entry itself.

        A channel that the source or the user chose is respected, and so is a segment that is one speaker's turn.
        """
        is_settled = entry.channel is not None or self.cutting.channel is not None or self.cutting.mix_channels
        if is_settled or entry.text is not None or isinstance(entry.audio, Matrix):
            return [entry]
        recording = self._open(entry, entry.audio, seeks=entry.span is not None)
        first, last = recording.sample_range(entry.span)
        is_turn = named_speaker(entry) is not None and last - first < recording.samples.frames - recording.rate
        if recording.samples.channels != 2 or is_turn or not is_call(recording, first, last):
            return [entry]
        recording.notes.add(_KEPT_APART)
        return [as_side(entry, 0), as_side(entry, 1)]

    def clips(self, entry: Entry) -> Iterator[tuple[Entry, Clip]]:
        """Yield the entry with its audio, or a new entry for each piece if the audio is cut at pauses.

        Unless `max_seconds` is set, a segment that the user defined is cut only if it is past the length limit of an
        utterance. Raises AudioError if the audio is unusable.
        """
        if isinstance(entry.audio, Matrix):
            self.close()
            stamp, matrix = stamp_of(entry.audio), read_matrix(entry.audio)
            self.stamp, self.digest = stamp, digest_content(matrix.tobytes())
            yield entry, Clip(matrices.encode_matrix(matrix), "npy", len(matrix) * matrices.FRAME_SECONDS, 0)
            return
        audio, max_seconds = entry.audio, self.cutting.max_seconds
        recording = self._open(entry, audio, seeks=entry.span is not None)
        if entry.channel is None and recording.samples.channels > 1:
            entry = entry._replace(channel=self.cutting.channel)
        channel = entry.channel
        first, last = recording.sample_range(entry.span)
        if entry.text is not None:
            recording.check_complete(first, last)
        is_users_segment = entry.span is not None and entry.overlapped is None  # A speaker's turn can be of any length.
        limit = max_seconds or (MAX_UTTERANCE_SECONDS if is_users_segment else _CUT_ABOVE_SECONDS)
        if entry.text is not None or last - first <= limit * recording.rate:
            yield entry, _clip(recording, first, last, channel)
            return
        if recording.parts[0].format == "mp3" and not recording.is_decoded:
            recording = self._open(entry, audio, seeks=True)
            first, last = recording.sample_range(entry.span)
        step = round(recording.rate * pauses.FRAME_SECONDS)
        levels = pauses.frame_levels(recording.blocks(first, last, 1000 * step, channel), step)
        longest = int((max_seconds or _CUT_TO_SECONDS) * recording.rate / step)
        padding = int(self.cutting.padding * recording.rate / step)
        if not (runs := list(pauses.find_speech(levels, longest, padding))):
            raise SilentAudioError("is silent")
        for run in runs:
            start, end = (min(first + frame * step, last) for frame in run)
            span = start / recording.rate, end / recording.rate
            yield entry._replace(id=segment_id(entry.id, *span), span=span), _clip(recording, start, end, channel)

    def _open(self, entry: Entry, audio: File | Command, seeks: bool) -> Recording:
        is_one_utterance = entry.span is None and entry.text is not None
        max_seconds = MAX_UTTERANCE_SECONDS if is_one_utterance else MAX_RECORDING_SECONDS
        key = audio, max_seconds, seeks
        if self._opened is None or self._opened[0] not in (key, (audio, max_seconds, True)):
            self.close()
            try:
                stamp, content = stamp_of(audio), content_of(audio)
                self.digest = digest_content(content)
                self.stamp = self.digest and stamp
                decode = partial(_decode_shared, content) if entry.span and isinstance(content, Path) else decode_parts
                opening = open_recording(content, max_seconds, seeks, decode, self.cutting.track)
                self._opened = key, self._files.enter_context(opening)
            except AudioError as error:
                self._opened = key, error
        if isinstance(found := self._opened[1], AudioError):
            raise found
        return found


def channels_of(audio: Audio, track: str | None = None) -> int:
    """Return how many channels some audio has. Unusable audio counts as one, and is reported when it is packed."""
    try:
        return 1 if isinstance(audio, Matrix) else max(count_channels(content_of(audio), track), 1)
    except AudioError:
        return 1


def forget_decoded_recordings() -> None:
    """Free the temporary files of the decoded recordings that this process keeps for their further segments."""
    _shared_decoding.cache_clear()


def _clip(recording: Recording, first: int, last: int, channel: int | None) -> Clip:
    """Return the samples from `first` up to `last` encoded for storage, after decoding them as a check.

    A compressed file that is used whole and needs no repair keeps its bytes. Any other audio is encoded as FLAC.
    """
    samples, rate = recording.read(first, last, channel), recording.rate
    is_whole = samples.shape == (recording.samples.frames, recording.samples.channels)
    format = recording.parts[0].format
    if is_whole and len(recording.parts) == 1 and format in ("flac", "ogg", "mp3"):
        data = recording.content.at(0, recording.content.size)
        if not recording.is_decoded or (not recording.notes and _stored_shape(data) == samples.shape):
            extension = "opus" if format == "ogg" and b"OpusHead" in data[:64] else format
            return Clip(data, extension, len(samples) / rate, rate)
    if samples.shape[1] > _MAX_FLAC_CHANNELS:
        samples = samples.mean(axis=1)
    return Clip(encode_audio(samples, rate, 24 if recording.samples.is_wide else 16), "flac", len(samples) / rate, rate)


def _stored_shape(data: bytes) -> tuple[int, ...] | None:
    """Return the shape of the samples that a reader of the corpus would get from these bytes, if it can read them."""
    try:
        return read_stored(data)[0].shape
    except AudioError:
        return None


class _SharedDecoding:
    """One recording's decoded samples. Its segments span many groups, and each group would otherwise decode it all."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.audio: DecodedAudio | None = None


@lru_cache(maxsize=_SHARED_RECORDINGS)
def _shared_decoding(path: Path, version: tuple[int, ...], track: str | None) -> _SharedDecoding:
    return _SharedDecoding()


def _decode_shared(path: Path, parts: list[Part], max_seconds: float, track: str | None) -> DecodedAudio:
    shared = _shared_decoding(path, file_version(path), track)
    with shared.lock:
        if shared.audio is None:
            shared.audio = decode_parts(parts, max_seconds, track)
        return shared.audio
