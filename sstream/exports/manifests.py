"""Write selected speech as the manifests of other trainers: NeMo, a Hugging Face audio folder, and lhotse.

A manifest appears under its name only after all the audio is written, so an interrupted export leaves none.
"""

from __future__ import annotations

import json
from contextlib import ExitStack
from pathlib import Path
from statistics import fmean
from typing import Any

from shard_tools.outputs import Outputs
from sstream.exports.audio import AudioFile, write_audio
from sstream.exports.folder import AUDIOFOLDER_FILE, LHOTSE_FILES, NEMO_FILE, SPEECH_LISTS, check_export_folder
from sstream.exports.selected_speech import SelectedSpeech, TimedWord

_JSONL_FILES = NEMO_FILE, AUDIOFOLDER_FILE


def write_nemo(speech: SelectedSpeech, folder: Path, outputs: Outputs) -> None:
    """Write a NeMo manifest, whose audio paths are absolute."""
    start_of_paths = json.dumps(str(folder / "audio"))[:-1].encode()
    check_export_folder(outputs, folder, {NEMO_FILE: start_of_paths}, [*SPEECH_LISTS, *_JSONL_FILES])
    with outputs.open(folder / NEMO_FILE) as file:
        for audio in write_audio(speech, folder, outputs):
            file.write(_line({"audio_filepath": str(audio.path)} | _entry(audio, speech.layer is not None)))


def write_audiofolder(speech: SelectedSpeech, folder: Path, outputs: Outputs) -> None:
    """Write a folder that `datasets.load_dataset("audiofolder", data_dir=folder)` loads."""
    misleading = [*SPEECH_LISTS, *_JSONL_FILES, "metadata.csv", "metadata.parquet"]
    check_export_folder(outputs, folder, {AUDIOFOLDER_FILE: b'{"file_name": "audio/'}, misleading)
    with outputs.open(folder / AUDIOFOLDER_FILE) as file:
        for audio in write_audio(speech, folder, outputs):
            name = audio.path.relative_to(folder).as_posix()
            file.write(_line({"file_name": name} | _entry(audio, speech.layer is not None)))


def write_lhotse(speech: SelectedSpeech, folder: Path, outputs: Outputs) -> None:
    """Write lhotse manifests, in which each excerpt is a recording, a supervision and a cut."""
    # The other formats name their audio files alike. A manifest without an audio folder has nothing to lose.
    misleading = [*SPEECH_LISTS, *(_JSONL_FILES if (folder / "audio").exists() else ())]
    check_export_folder(outputs, folder, dict.fromkeys(LHOTSE_FILES, b""), misleading)
    with ExitStack() as stack:
        files = [stack.enter_context(outputs.open(folder / name)) for name in LHOTSE_FILES]
        for audio in write_audio(speech, folder, outputs):
            for file, item in zip(files, _lhotse_items(audio, speech.layer is not None), strict=True):
                file.write(_line(item))


def _entry(audio: AudioFile, has_layer: bool) -> dict[str, Any]:
    """Return the fields that NeMo manifests and audio folders share."""
    excerpt = audio.excerpt
    entry = {"duration": audio.seconds, "text": excerpt.text, "id": excerpt.id, "speaker": excerpt.utterance.speaker}
    if excerpt.utterance.channel is not None:
        entry["original_channel"] = excerpt.utterance.channel
    if has_layer:
        entry |= _layer_fields(audio)
    if (words := audio.words) is None:
        return entry
    return entry | {"words": [_word_fields(word) for word in words]}


def _word_fields(word: TimedWord) -> dict[str, Any]:
    fields = {"word": word.word, "start": word.start, "end": word.end}
    return fields if word.confidence is None else fields | {"confidence": _rounded(word.confidence)}


def _layer_fields(audio: AudioFile) -> dict[str, Any]:
    """Return where an excerpt comes from, and its mean confidence if its words have any."""
    # The start is not called `offset`, which NeMo would take as a position in the written file.
    fields = {"original_id": audio.excerpt.utterance.id, "original_start": audio.start}
    confidences = [word.confidence for word in audio.excerpt.words or () if word.confidence is not None]
    return fields | {"confidence": _rounded(fmean(confidences))} if confidences else fields


def _lhotse_items(audio: AudioFile, has_layer: bool) -> list[dict[str, Any]]:
    """Return an excerpt's recording, supervision and cut."""
    excerpt, utterance = audio.excerpt, audio.excerpt.utterance
    channel = utterance.channel or 0  # the file is mono, and its one channel keeps its number
    common: dict[str, Any] = {"id": excerpt.id, "duration": audio.seconds}
    recording = common | {"sources": [{"type": "file", "channels": [channel], "source": str(audio.path)}]}
    recording |= {"sampling_rate": utterance.sample_rate, "num_samples": audio.samples, "channel_ids": [channel]}
    common |= {"start": 0, "channel": channel}
    supervision = common | {"recording_id": excerpt.id, "speaker": utterance.speaker}
    if excerpt.text is not None:
        supervision["text"] = excerpt.text
    if has_layer:
        supervision["custom"] = _layer_fields(audio)
    if words := audio.words:
        items = [[word, start, round(end - start, 6), _rounded(score)] for word, start, end, score in words]
        supervision["alignment"] = {"word": items}
    return [recording, supervision, common | {"supervisions": [supervision], "recording": recording, "type": "MonoCut"}]


def _rounded(confidence: float | None) -> float | None:
    """Drop the digits that a 32-bit confidence gains as a Python float."""
    return None if confidence is None else round(confidence, 7)


def _line(item: dict[str, Any]) -> bytes:
    return json.dumps(item).encode() + b"\n"
