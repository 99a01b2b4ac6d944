"""Decode audio with FFmpeg's libraries, through PyAV, into a temporary file that can be read at any sample.

FFmpeg gets nameless bytes. Only the demuxers of self-contained formats are allowed, and no protocol is, so a playlist
or a reference to another file or a URL is never followed.
"""

from __future__ import annotations

import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

import av
import numpy as np
from av.audio.stream import AudioStream
from av.container import InputContainer

from shard_tools.audio.containers import Part
from shard_tools.audio.limits import MAX_CHANNELS, AudioError, check_length, check_sample_rate
from shard_tools.audio.signatures import FORMATS
from shard_tools.audio.tracks import choose_track, describe_choice
from shard_tools.errors import StorageError

_OPTIONS = {"format_whitelist": ",".join([*FORMATS, "eac3", "loas"]), "protocol_whitelist": "none"}
_COUNTS_SAMPLES = {"flac", "wv", "ape"}  # the durations of other formats may be estimates
_STATES_LENGTH = {"mov", "mp3"}  # if they also state a size
_STATES_ROUGH_LENGTH, _ROUGH_SECONDS = {"matroska", "asf"}, 0.5
_BROADCAST = {"mpegts", "mpeg"}  # These lose packets on their way, and their clock starts anew where they are spliced.
_HAS_TIMESTAMPS = {"mov", "matroska", "flv", *_BROADCAST}
_MAX_DROPOUT_SECONDS, _MAX_STEP_BACK_SECONDS = 300.0, 1.0  # A broadcast's clock that jumps further was set anew.
_WIDE_SAMPLES = ("s32", "s64", "dbl")
_MIN_GAP_SECONDS = 0.1
_LEAST_LOSS_SECONDS = 1e-3
_MEMORY_BYTES = 16 << 20
_NOTHING_LEFT = "is cut short, and what is left of it does not decode"


class DecodedAudio:
    """The samples of the `parts` of a file, one after the other, at the first part's rate and with its channels.

    `missing_seconds` is the audio that the headers promise and that is not there. `damaged_seconds` is the audio that
    does not decode; silence stands in for it, so that later times stay right. It also stands in for the `dropouts`,
    which are the starts and ends of the stretches that a broadcast lost. `track` is as for `choose_track`. Several
    threads may read at once.
    """

    def __init__(self, parts: list[Part], max_seconds: float, track: str | None = None) -> None:
        self.rate, self.channels, self.frames = 0, 0, 0
        self.is_wide = False
        self.missing_seconds = self.damaged_seconds = 0.0
        self.notes: set[str] = set()
        self.dropouts: list[tuple[float, float]] = []
        self._max_seconds, self._layout = max_seconds, av.AudioLayout("mono")
        self._file, self._lock = tempfile.SpooledTemporaryFile(_MEMORY_BYTES), threading.Lock()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        seconds = 0.0
        for part in parts:
            seconds += _packet_seconds(part, track, max_seconds - seconds)
            check_length(seconds, max_seconds)
        for part in parts:
            self._add_part(part, track)
        if not self.frames and (self.missing_seconds or any(part.fault or part.missing_ratio for part in parts)):
            raise AudioError(_NOTHING_LEFT)
        if not self.frames:
            raise AudioError("is not readable audio: none of it decodes" if self.damaged_seconds else "is empty")

    @property
    def seconds(self) -> float:
        return self.frames / self.rate if self.frames else 0.0

    def read(self, first: int, last: int) -> np.ndarray:
        """Return the samples from `first` up to `last` as a float32 array [samples, channels]."""
        with self._lock:
            self._file.seek(first * self._frame_bytes)
            data = self._file.read((last - first) * self._frame_bytes)
        if self.is_wide:
            return np.frombuffer(data, np.float32).reshape(-1, self.channels).copy()
        return np.frombuffer(data, np.int16).reshape(-1, self.channels) * np.float32(2**-15)

    @property
    def _frame_bytes(self) -> int:
        return self.channels * (4 if self.is_wide else 2)

    def _add_part(self, part: Part, track: str | None) -> None:
        start = self.seconds
        with _open(part, track) as (container, stream):
            if track is None and len(container.streams.audio) > 1:
                self.notes.add(describe_choice(container.streams.audio, stream))
            promised = _promised_seconds(part, stream)
            check_length(promised, self._max_seconds)
            origin = (container.start_time or 0) / av.time_base - start
            resampler, source = None, None
            for frame in self._decode(part, container, stream):
                form = frame.format.name, frame.layout.name, frame.rate
                if resampler is None or form != source:
                    self._write(resampler.resample(None) if resampler else [])
                    # A forked loader worker would hang when it collects a resampler that has threads of its own.
                    resampler = av.AudioResampler("flt" if self.is_wide else "s16", self._layout, self.rate, threads=1)
                    source = form
                if part.format in _HAS_TIMESTAMPS and frame.time is not None:
                    origin += self._keep_time(frame.time - origin - self.seconds, part.format in _BROADCAST)
                frame.pts = None
                self._write(resampler.resample(frame))
            self._write(resampler.resample(None) if resampler else [])
            decoded = self.seconds - start
            if part.format in _STATES_ROUGH_LENGTH and part.promised_bytes and len(container.streams) == 1:
                stated = (container.duration or 0) / av.time_base
                promised = stated if stated - decoded > _ROUGH_SECONDS else 0
        is_short = promised - decoded > _LEAST_LOSS_SECONDS
        self.missing_seconds += promised - decoded if is_short else decoded * part.missing_ratio

    def _keep_time(self, gap: float, is_broadcast: bool) -> float:
        """Fill the `gap` before a frame with silence, and return 0. If the clock was set anew, return by how much.

        A gap is a muted stretch, sound that starts after the picture, or packets that were lost.
        """
        if is_broadcast and not -_MAX_STEP_BACK_SECONDS <= gap <= _MAX_DROPOUT_SECONDS:
            self.notes.add("the stream's clock jumps, as where recordings are spliced, and the sound runs on there")
            return gap
        if gap > _MIN_GAP_SECONDS:
            if is_broadcast and self.frames:
                self.notes.add("packets of the stream are lost, and silence in their place keeps later times right")
                self.dropouts.append((self.seconds, self.seconds + gap))
            self._write_silence(gap)
        return 0.0

    def _decode(self, part: Part, container: InputContainer, stream: AudioStream) -> Iterator[av.AudioFrame]:
        """Yield a sound track's frames, and write silence in place of the packets that do not decode."""
        start, position, silence = self.seconds, 0, 0.0
        has_begun = False
        is_amr = stream.codec_context.name.startswith("amr")  # FFmpeg refuses the packets with which AMR marks pauses
        try:
            for packet in container.demux(stream):
                position = max(position, (packet.pos or 0) + packet.size)
                frames = _decode_packet(stream, packet, has_begun)
                if frames is None and part.format in _BROADCAST:
                    continue  # The next frame's timestamp tells how much is lost.
                if frames is None:
                    seconds = float((packet.duration or 0) * (packet.time_base or 0)) or _LEAST_LOSS_SECONDS
                    silence += seconds
                    self.damaged_seconds += 0 if is_amr else seconds
                    continue
                for frame in frames:
                    has_begun = True
                    if not self.rate:
                        self._choose_form(frame, stream)
                    if silence:
                        self._write_silence(silence)
                        silence = 0.0
                    yield frame
        except av.FFmpegError:  # the packets end in an error, so the bytes after the last one are lost
            if not part.missing_ratio:
                lost = (self.seconds - start) * (part.content.size / max(position, 1) - 1)
                self.missing_seconds += max(lost, _LEAST_LOSS_SECONDS)
            yield from stream.decode(None) if self.rate else ()
        self._write_silence(silence)

    def _choose_form(self, frame: av.AudioFrame, stream: AudioStream) -> None:
        """Take the rate, the channels and the width of the stored samples from the first frame."""
        check_sample_rate(frame.rate)
        self.rate, self._layout, self.channels = frame.rate, frame.layout, frame.layout.nb_channels
        if self.channels > MAX_CHANNELS:
            raise AudioError(f"has {self.channels} channels, past the limit of {MAX_CHANNELS}")
        is_float = stream.codec_context.name.startswith(("pcm_f", "wavpack")) and "flt" in frame.format.name
        self.is_wide = is_float or frame.format.name.startswith(_WIDE_SAMPLES)

    def _write(self, frames: list[av.AudioFrame]) -> None:
        for frame in frames:
            self._append(bytes(frame.planes[0])[: frame.samples * self._frame_bytes])

    def _write_silence(self, seconds: float) -> None:
        check_length(self.seconds + seconds, self._max_seconds)
        frames = round(seconds * self.rate)
        for done in range(0, frames, 1 << 16):
            self._append(bytes(min(frames - done, 1 << 16) * self._frame_bytes))

    def _append(self, data: bytes) -> None:
        self.frames += len(data) // self._frame_bytes
        check_length(self.seconds, self._max_seconds)
        try:
            self._file.write(data)
        except OSError as error:
            raise StorageError(f"decoded audio cannot be written ({error}): set TMPDIR to a disk with room") from None


def count_channels(part: Part, track: str | None) -> int:
    """Return the number of channels of a part, without decoding all of it."""
    with _open(part, track) as (_, stream):
        return stream.codec_context.layout.nb_channels


@contextmanager
def _open(part: Part, track: str | None) -> Iterator[tuple[InputContainer, AudioStream]]:
    """Open a part, and give the chosen sound track."""
    if part.content.at(0, 4) == b"RIFX":  # FFmpeg would swap the bytes of its samples
        raise AudioError("is a big-endian WAV file that is joined to another or has a wrong header: convert it first")
    options = _OPTIONS | ({"ignore_length": "1"} if part.runs_on else {})
    content: Any = part.content.cut(0)
    format = part.format if part.format in ("gsm", "amr") else None  # FFmpeg's own guess needs more than a short file
    try:
        with av.open(content, "r", format, options, io_open=_refuse, metadata_errors="ignore") as container:
            if not container.streams.audio:
                raise AudioError("has no sound track")
            stream = choose_track(container.streams.audio, track)
            if stream.codec_context is None:
                raise AudioError("is not readable audio: there is no decoder for its sound track")
            stream.codec_context.thread_count = 1
            yield container, stream
    except av.FFmpegError as error:
        if part.missing_ratio or part.fault:
            raise AudioError(_NOTHING_LEFT) from None
        reason = f"its {part.format} data is damaged ({error.strerror})" if part.format else "its format is unknown"
        raise AudioError(f"is not readable audio: {reason}") from None


def _refuse(url: str, flags: int, options: dict[str, str]) -> NoReturn:
    raise AudioError("refers to another file, and such references are not followed")


def _decode_packet(stream: AudioStream, packet: av.Packet, has_begun: bool) -> list[av.AudioFrame] | None:
    """Return a packet's frames, or None if it is damaged.

    The AAC decoder may show damage only by giving no frame. It gives one for each sound packet once it `has_begun`.
    """
    try:
        frames = stream.decode(packet)
    except av.FFmpegError:
        return None
    is_due = has_begun and packet.size and not packet.is_discard and stream.codec_context.name == "aac"
    return None if is_due and not frames else frames


def _packet_seconds(part: Part, track: str | None, limit: float) -> float:
    """Add up the lengths of a part's packets until they pass `limit`, which is far quicker than decoding them."""
    seconds = 0.0
    with _open(part, track) as (container, stream), suppress(av.FFmpegError):  # decoding reports the damage
        tick = float(stream.time_base or 0)
        for packet in container.demux(stream):
            seconds += (packet.duration or 0) * tick
            if seconds > limit + 1:
                return seconds
    return max(seconds - 1, 0)  # packets include the encoder's padding, so the decoded samples decide a close call


def _promised_seconds(part: Part, stream: AudioStream) -> float:
    """Return the length that a part's header states, or 0 if that is not to be relied on."""
    if part.format in _COUNTS_SAMPLES or (part.format in _STATES_LENGTH and part.missing_ratio):
        return float((stream.duration or 0) * (stream.time_base or 0))
    return 0.0
