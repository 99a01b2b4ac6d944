"""Tell the format of an audio or video file from its first bytes."""

from __future__ import annotations

import re

HEAD_BYTES = 1024

_EXTENSIONS = (
    "3ga 3gp aac ac3 aif aifc aiff amr ape asf au avi awb caf flac flv gsm m2ts m4a m4b m4v mka mkv mov mp2 mp3 mp4 "
    "mpeg mpg mpga mts nist oga ogg ogv opus rf64 sph spx voc w64 wav wave weba webm wma wmv wv"
)
SUFFIXES = frozenset(f".{extension}" for extension in _EXTENSIONS.split())

# The keys are the names of FFmpeg's demuxers. The first pattern that matches decides.
_SIGNATURES = {
    "wav": rb"(RIFF|RIFX|RF64|BW64)....WAVE",
    "w64": rb"riff\x2e\x91\xcf\x11",
    "flac": rb"fLaC[\x00\x80]",
    "ogg": rb"OggS\x00",
    "nistsphere": rb"NIST_1A\s",
    "aiff": rb"FORM....AIF[FC]",
    "au": rb"\.snd\x00|dns\..\x00",
    "caf": rb"caff\x00",
    "voc": rb"Creative Voice File\x1a",
    "mov": rb"\x00...(ftyp(?!hei[cxms]|hev[cx]|m[is]f1|avi[fs]|crx )|moov|mdat|wide|free|skip)",  # not still images
    "matroska": rb"\x1a\x45\xdf\xa3",
    "asf": rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11",
    "avi": rb"RIFF....AVI ",
    "flv": rb"FLV\x01",
    "mpeg": rb"\x00\x00\x01\xba",
    "mpegts": rb"(....)?G[\x00-\x1f\x40-\x5f][\x00-\x1f].{185}((....)?G.{187}){3}",
    "amr": rb"#!AMR(-WB)?\n",
    "wv": rb"wvpk...\x00",
    "ape": rb"MAC .\x0f",
    "ac3": rb"\x0b\x77",
    "aac": rb"\xff[\xf0\xf1\xf8\xf9]",
    "mp3": rb"ID3[\x02-\x04]|\xff[\xe2\xe3\xf2-\xf5\xfa-\xfd]",
    "gsm": rb"([\xd0-\xdf].{32}){30}|([\xd0-\xdf].{32}){5,}\Z",
}
FORMATS = tuple(_SIGNATURES)


def sniff_format(head: bytes) -> str | None:
    """Return the name of the format of a file that starts with `head`, or None if it is not audio or video."""
    return next((name for name, pattern in _SIGNATURES.items() if re.match(pattern, head, re.DOTALL)), None)
