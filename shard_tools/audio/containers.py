"""Check an audio file's headers against its bytes, without decoding it.

Decoders believe a header, or stop quietly where the bytes end. So neither libsndfile nor FFmpeg tells that a file is
cut short, that its audio runs on past the stated size, or that a second file is joined to it. This module does.
"""

from __future__ import annotations

import math
import re
import struct
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

from shard_tools.audio.byte_range import ByteRange
from shard_tools.audio.limits import MAX_JOINED_FILES, AudioError
from shard_tools.audio.signatures import HEAD_BYTES, sniff_format

_MAX_CHUNKS = 100_000
_MAX_FALSE_MARKS = 100
_MAX_PADDING_BYTES = 1024
_ID3V1_BYTES = 128
_ID3V2 = rb"ID3[\x02-\x04]\x00[\x00\x10\x20\x40\x80\xc0][\x00-\x7f]{4}"
_TRAILING_TAG = rb"TAG|ID3|APETAGEX|LYRICSBEGIN"
_CHUNK_NAME = rb"[A-Za-z_][\w ]{3}"
_WAV_NAMES = rb"RIFF|RIFX|RF64|BW64"
_UNCOMPRESSED = {"aiff", "au", "w64", "caf", "nistsphere"}
# Where a header states no size, one of these marks is the start of the next file. They are too long to occur by chance.
_START_MARKS = {
    "wav": rb"RIF[FX]....WAVE(?:fmt |JUNK)",
    "aiff": rb"FORM....AIF[FC](?:COM[MT]|FVER)",
    "nistsphere": rb"NIST_1A\s",
    "voc": rb"Creative Voice File\x1a",
    "flac": rb"fLaC[\x00\x80]\x00\x00\x22",
    "matroska": rb"\x1a\x45\xdf\xa3.{1,48}\x42\x82.{1,8}(?:webm|matroska)",
    "asf": rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11",
    "flv": rb"FLV\x01.\x00\x00\x00\x09",
    "amr": rb"#!AMR(?:-WB)?\n",
}


class Part(NamedTuple):
    """One of the files that were joined into an audio file. Most files are a single part.

    `format` is a name from `sniff_format`. `promised_bytes` is the size that the header states, if it states one.
    `is_exact` says that the header's count of samples can be trusted. `runs_on` marks audio past the stated size, and
    `fault` is why the end of the audio is known to be lost.
    """

    content: ByteRange
    format: str | None
    promised_bytes: int = 0
    is_exact: bool = True
    runs_on: bool = False
    fault: str | None = None
    note: str | None = None

    @property
    def missing_ratio(self) -> float:
        """The bytes that the header promises and that are not there, for each byte that is there."""
        return max(self.promised_bytes / self.content.size - 1, 0)


def find_parts(content: ByteRange) -> list[Part]:
    """Split a file into the files that were joined to make it, leaving out the ID3 tags around them."""
    parts: list[Part] = []
    while (content := _without_leading_tags(content)).size:
        format = sniff_format(content.at(0, HEAD_BYTES))
        if parts and format is None:
            break
        if len(parts) == MAX_JOINED_FILES:
            raise AudioError(f"is past the limit of {MAX_JOINED_FILES:,} files joined into one")
        part = _CHECKS[format](content) if format in _CHECKS else _sized(content, format, 0)
        if not part.content.size:
            part = Part(content, format, is_exact=False)
        parts.append(part)
        content = content.cut(part.content.size)
    return parts


def _without_leading_tags(content: ByteRange) -> ByteRange:
    for _ in range(_MAX_CHUNKS):
        head = content.at(0, 10)
        if re.match(_ID3V2, head):
            size = sum(byte << 7 * place for place, byte in enumerate(reversed(head[6:])))
            content = content.cut(size + (20 if head[5] & 0x10 else 10))
        elif head.startswith(b"TAG"):
            content = content.cut(_ID3V1_BYTES)
        else:
            break
    return content


def _starts_audio(content: ByteRange) -> bool:
    return sniff_format(_without_leading_tags(content).at(0, HEAD_BYTES)) is not None


def _number(content: ByteRange, offset: int, size: int, order: Literal["little", "big"] = "big") -> int:
    return int.from_bytes(content.at(offset, size), order)


def _is_placeholder(size: int) -> bool:
    """Return whether a 32-bit size is one that a program writes to a pipe: about 2 or 4 GiB."""
    return 0x7F000000 <= size <= 0x80010000 or 0xFF000000 <= size <= 0xFFFFFFFF


def _sized(content: ByteRange, format: str | None, promised: int) -> Part:
    """Return the part whose header states that it has `promised` bytes. For a header without a size, that is 0."""
    if not promised:
        return Part(
            content.cut(0, content.find(_START_MARKS[format], 4)) if format in _START_MARKS else content, format
        )
    if promised < content.size and _starts_audio(content.cut(promised)):
        return Part(content.cut(0, promised), format, promised)
    has_more = content.size - promised > _MAX_PADDING_BYTES and not re.match(_TRAILING_TAG, content.at(promised, 16))
    if has_more and format in _UNCOMPRESSED:
        return Part(
            content, format, promised, note="the file runs on past the size in its header, and that is not read"
        )
    return Part(content, format, promised)


def _before_next_file(content: ByteRange) -> ByteRange:
    """Return a stream of unknown length up to the next file that is joined to it, which may have another format."""
    marks = _ID3V2, rb"OggS\x00\x02", _START_MARKS["wav"], _START_MARKS["flac"]
    for mark in marks:
        end = content.find(mark, 4)
        for _ in range(_MAX_FALSE_MARKS):
            if end == content.size or _starts_audio(content.cut(end)):
                content = content.cut(0, end)
                break
            end = content.find(mark, end + 1)
    return content


def _wav(content: ByteRange) -> Part:
    order: Literal["little", "big"] = "big" if content.at(0, 4) == b"RIFX" else "little"
    start, size = 12, 0
    for _ in range(_MAX_CHUNKS):
        name, size = content.at(start, 4), _number(content, start + 4, 4, order)
        start += 8
        if name in (b"data", b""):
            break
        start += size + size % 2
    if name != b"data":
        return Part(content, "wav")
    if content.at(12, 4) == b"ds64":  # RF64 keeps its sizes here
        size = _number(content, 28, 8, order)
    elif _is_placeholder(size) and start + size > content.size:
        return _sized(content, "wav", 0)
    end = start + size
    if end >= content.size:
        return Part(content, "wav", end)
    rest = _after_chunks(content, end, order)
    if re.match(_WAV_NAMES + rb"|fLaC|OggS|ID3", content.at(rest, 4)):
        return Part(content.cut(0, rest), "wav")
    is_metadata = rest > end + 1 or re.match(_TRAILING_TAG, content.at(rest, 16))
    if is_metadata or (size and content.size - rest <= _MAX_PADDING_BYTES):
        return Part(content, "wav")
    return Part(content, "wav", is_exact=False, runs_on=True, note="the audio runs on past the size in its header")


def _after_chunks(content: ByteRange, offset: int, order: Literal["little", "big"]) -> int:
    """Return the offset after the metadata chunks that start at `offset`."""
    for _ in range(_MAX_CHUNKS):
        offset += offset % 2 and content.at(offset, 1) == b"\0"
        name, end = content.at(offset, 4), offset + 8 + _number(content, offset + 4, 4, order)
        is_chunk = re.fullmatch(_CHUNK_NAME, name) and (end <= content.size + 1 or name == b"LIST")
        if not is_chunk or re.match(_WAV_NAMES, name):
            break
        offset = end
    return offset


def _one_chunk(format: str, order: Literal["little", "big"], content: ByteRange) -> Part:
    """An AIFF or AVI file is one chunk, whose size follows its name."""
    size = _number(content, 4, 4, order)
    return _sized(content, format, 8 + size if size and not _is_placeholder(size) else 0)


def _au(content: ByteRange) -> Part:
    order: Literal["little", "big"] = "big" if content.at(0, 4) == b".snd" else "little"
    start, size = _number(content, 4, 4, order), _number(content, 8, 4, order)
    return _sized(content, "au", start + size if size and not _is_placeholder(size) else 0)


def _w64(content: ByteRange) -> Part:
    size = _number(content, 16, 8, "little")
    return _sized(content, "w64", size if size < 1 << 62 else 0)


def _caf(content: ByteRange) -> Part:
    end = 8
    for _ in range(_MAX_CHUNKS):
        name, size = content.at(end, 4), _number(content, end + 4, 8)
        if name == b"caff" or not re.fullmatch(_CHUNK_NAME, name):
            break
        if size >= 1 << 63:
            return Part(content, "caf", is_exact=False)
        end += 12 + size
    return _sized(content, "caf", end)


def _sphere(content: ByteRange) -> Part:
    header = content.at(0, HEAD_BYTES)
    fields = {name: int(value) for name, value in re.findall(rb"(\w+) -(?:i|s1) (\d{1,18})\s", header)}
    if b"embedded" in header:  # compressed with Shorten
        return Part(content, "nistsphere", is_exact=False)
    size = fields.get(b"sample_count", 0) * fields.get(b"channel_count", 1) * fields.get(b"sample_n_bytes", 1)
    start = re.match(rb"NIST_1A\s+(\d{1,9})", header)
    return _sized(content, "nistsphere", int(start[1]) + size if start and size else 0)


def _flac(content: ByteRange) -> Part:
    content = _sized(content, "flac", 0).content
    if _flac_count_is_right(content):
        return Part(content, "flac")
    return Part(_before_next_file(content), "flac", is_exact=False)


def _flac_count_is_right(content: ByteRange) -> bool:
    """Return whether a FLAC file ends with the frame that its count of samples calls for: in number and in length."""
    block, count = _number(content, 10, 2), _number(content, 18, 8) & (1 << 36) - 1
    last, last_sample = divmod(count - 1, max(block, 1))
    if not 0 <= last < 0x10FFFF:
        return False
    tail_bytes = (_number(content, 15, 3) or 1 << 16) + _ID3V1_BYTES  # the header states the size of the largest frame
    tail = content.at(max(content.size - tail_bytes, 0), tail_bytes)

    def lengths(number: int) -> list[int]:
        """Return the samples in each frame header of the tail that has this number, which is coded as UTF-8 is."""
        coded = re.escape(chr(number).encode(errors="surrogatepass"))
        headers = re.findall(rb"\xff\xf8(.)[\x00-\xaf]" + coded + rb"(..)", tail, re.DOTALL)
        return [_flac_frame_length(code[0] >> 4, stated) for code, stated in headers]

    return last_sample + 1 in lengths(last) and not lengths(last + 1)


def _flac_frame_length(code: int, stated: bytes) -> int:
    if code in (6, 7):
        return int.from_bytes(stated[: code - 5]) + 1
    return 1 << code if code >= 8 else 192 if code == 1 else 144 << code


def _ogg(content: ByteRange) -> Part:
    """Walk the pages up to the first page of the next stream in the chain."""
    offset, has_data, has_ended = 0, False, False
    next_pages: dict[bytes, int] = {}  # for each stream whose sound has begun; a captured broadcast starts at any page
    while (header := content.at(offset, 27 + 255)).startswith(b"OggS"):
        segments = header[26] if len(header) > 26 else 0
        end = offset + 27 + segments + sum(header[27 : 27 + segments])
        if end > content.size:
            return Part(content, "ogg", is_exact=False, fault="is cut short: it ends inside an Ogg page")
        is_first_page = bool(header[5] & 2)
        if is_first_page and has_data:
            break
        stream, page = header[14:18], int.from_bytes(header[18:22], "little")
        if page > next_pages.get(stream, page):
            raise AudioError(f"is damaged: Ogg pages are missing before byte {offset}")
        if stream in next_pages or int.from_bytes(header[6:14], "little", signed=True) > 0:
            next_pages[stream] = page + 1
        has_data, has_ended = has_data or not is_first_page, bool(header[5] & 4)
        is_sound = content.at(end, 4) == b"OggS" or (has_ended and _starts_audio(content.cut(end)))
        offset = end if is_sound else content.find(rb"OggS\x00", end)
    note = None if has_ended else "the Ogg stream has no end mark, so its end may be missing"
    return Part(content.cut(0, offset), "ogg", is_exact=has_ended and offset == end, note=note)


def _mp3(content: ByteRange) -> Part:
    """An MP3 file has a length only if its first frame is a Xing header with the counts of frames and bytes."""
    promised = _xing_bytes(content)
    rest = content.cut(promised)
    if promised and rest.size in (0, _ID3V1_BYTES):
        return Part(content, "mp3", promised, is_exact=promised <= content.size)
    if promised and _xing_bytes(_without_leading_tags(rest)):
        return Part(content.cut(0, promised), "mp3", promised)
    return Part(_before_next_file(content), "mp3", promised, is_exact=False)


def _xing_bytes(content: ByteRange) -> int:
    match = re.match(
        rb"\xff.{12,37}?(?:Xing|Info)\x00\x00\x00[\x03\x07\x0b\x0f]....(....)", content.at(0, 64), re.DOTALL
    )
    return int.from_bytes(match[1]) if match else 0


def _mp4(content: ByteRange) -> Part:
    """Walk the boxes at the top level up to the first box of the next file."""
    end = 0
    for _ in range(_MAX_CHUNKS):
        size, name = _number(content, end, 4), content.at(end + 4, 4)
        size = _number(content, end + 8, 8) if size == 1 else size
        if size < 8 or not re.fullmatch(rb"[a-z]{4}", name) or (end and name == b"ftyp"):
            break
        end += size
    return _sized(content, "mov", end)


def _matroska(content: ByteRange) -> Part:
    segment = content.at(0, HEAD_BYTES).find(b"\x18\x53\x80\x67") + 4
    width = 9 - _number(content, segment, 1).bit_length()
    unknown = (1 << 7 * width) - 1
    size = _number(content, segment, width) & unknown
    return _sized(content, "matroska", segment + width + size if segment > 4 and 0 < size < unknown else 0)


def _asf(content: ByteRange) -> Part:
    properties = content.at(0, 1 << 16).find(b"\xa1\xdc\xab\x8c\x47\xa9\xcf\x11")
    is_broadcast = _number(content, properties + 88, 1) & 1
    return _sized(
        content, "asf", 0 if properties < 0 or is_broadcast else _number(content, properties + 40, 8, "little")
    )


def _flv(content: ByteRange) -> Part:
    field = re.search(rb"\x00\x08filesize\x00(.{8})", content.at(0, 4 * HEAD_BYTES), re.DOTALL)
    size = struct.unpack(">d", field[1])[0] if field else 0
    return _sized(content, "flv", int(size) if 0 < size < math.inf else 0)


_CHECKS: dict[str | None, Callable[[ByteRange], Part]] = {
    "wav": _wav,
    "aiff": partial(_one_chunk, "aiff", "big"),
    "au": _au,
    "w64": _w64,
    "caf": _caf,
    "nistsphere": _sphere,
    "flac": _flac,
    "ogg": _ogg,
    "mp3": _mp3,
    "mov": _mp4,
    "matroska": _matroska,
    "asf": _asf,
    "avi": partial(_one_chunk, "avi", "little"),
    "flv": _flv,
}
