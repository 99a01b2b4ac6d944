"""The fields of an utterance, and the names that tables and JSON give them."""

from __future__ import annotations

import re
from collections.abc import Iterable

# The names that each field may have, likeliest first. Letter case, spaces and punctuation make no difference.
FIELDS = {
    "audio": "audio_filepath audio_path audio_file wav_filename wav_path file_path file_name path file audio wav",
    "text": "text sentence transcript transcription wrd words normalized_text",
    "speaker": "speaker speaker_id client_id spk_id spk",
    "id": "id utterance_id utt_id utt key",
    "start": "offset start start_time begin",
    "end": "end end_time stop",
    "duration": "duration",
    "channel": "",
    "split": "",
}
_TEXT_FILE_NAMES = (
    "text_filepath text_path text_file txt_path txt_file transcript_filepath transcript_path transcript_file "
    "transcription_path transcription_file"
)
# These names can mean other things too, so they count only if the column's values suit the field.
_LOOSE_NAMES = {
    "audio": "audio_filename wav_file wav_name recording recording_path clip sound sound_file media mp3 flac",
    "text": "transcripts transcriptions sentences raw_transcription raw_text text_normalized text_original text_tn "
    "normalized_transcription orthography orthographic txt utterance phrase prompt reference target_text caption "
    f"subtitle content annotation label {_TEXT_FILE_NAMES}",
    "speaker": "speaker_name speaker_label speaker_code spk_name spkr talker participant participant_id reader "
    "reader_id user_id user user_name narrator contributor voice",
    "id": "segment_id seg_id sid uid",
    "start": "begin_time beg onset from tmin start_offset time_start segment_start seg_start",
    "end": "stop_time finish to tmax end_offset time_end segment_end seg_end",
    "duration": "dur length",
    "channel": "channel channel_id channel_index channel_number channel_selector chan ch side",
    "split": "split split_name data_split set subset partition dataset",
}
TIME_FIELDS = ("start", "end", "duration")
UNITS = {
    "s": "s sec secs second seconds",
    "cs": "cs centiseconds",
    "ms": "ms msec msecs millis millisecond milliseconds",
    "us": "us μs usec microseconds",
    "ns": "ns nanoseconds",
    "min": "min mins minutes",
    "samples": "sample samples",
}


def plain(name: str) -> str:
    """Return a column's name without letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


def match_fields(names: Iterable[str]) -> dict[str, str]:
    """Map each field to the one of `names` that surely stands for it. Fields without a match are left out."""
    present = {plain(name): name for name in names}
    found = {field: next(filter(None, map(present.get, aliases)), None) for field, aliases in _SURE.items()}
    return {field: name for field, name in found.items() if name}


def candidates(field: str, names: Iterable[str]) -> list[str]:
    """Return those of `names` that may stand for a field, likeliest first. The name of a time may end in its unit."""
    aliases = _SURE[field] + _LOOSE[field]
    bare = {name: split_unit(name)[0] if field in TIME_FIELDS else plain(name) for name in names}
    return sorted((name for name in bare if bare[name] in aliases), key=lambda name: aliases.index(bare[name]))


def is_sure(field: str, name: str) -> bool:
    return plain(name) in _SURE[field]


def names_text_files(name: str) -> bool:
    """Return whether a column's name says that it holds the paths of transcripts."""
    return plain(name) in _TEXT_FILES


def split_unit(name: str) -> tuple[str, str | None]:
    """Split the name of a time, such as `Start (ms)`, into its plain name and a key of `UNITS`, or None."""
    match = _TIME_WITH_UNIT.fullmatch(plain(name))
    return (match[1], unit_named(match[2])) if match else (plain(name), None)


def unit_named(word: str) -> str | None:
    return next((unit for unit, words in UNITS.items() if plain(word) in words.split()), None)


_SURE = {field: list(map(plain, names.split())) for field, names in FIELDS.items()}
_TEXT_FILES = set(map(plain, _TEXT_FILE_NAMES.split()))
_LOOSE = {field: list(map(plain, names.split())) for field, names in _LOOSE_NAMES.items()}
_TIME_WITH_UNIT = re.compile(
    "({})(?:in)?({})".format(
        "|".join(name for field in TIME_FIELDS for name in _SURE[field] + _LOOSE[field]),
        "|".join(" ".join(UNITS.values()).split()),
    )
)
