"""Write the audio of an export, as one mono FLAC file for each excerpt."""

from __future__ import annotations

import io
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import soundfile

from shard_tools.audio.waveform import encode_audio, read_waveform
from shard_tools.errors import InputError
from shard_tools.outputs import Outputs
from sstream.exports.selected_speech import Excerpt, SelectedSpeech, TimedWord


class AudioFile(NamedTuple):
    """The written audio of an excerpt, which is `samples` samples of its utterance from `first_sample` on."""

    excerpt: Excerpt
    path: Path
    first_sample: int
    samples: int

    @property
    def start(self) -> float:
        return self.first_sample / self.excerpt.utterance.sample_rate

    @property
    def seconds(self) -> float:
        return self.samples / self.excerpt.utterance.sample_rate

    @property
    def words(self) -> list[TimedWord] | None:
        """The excerpt's words, with times that count from the start of the file and lie inside it."""

        def inside(time: float) -> float:
            return min(max(0.0, round(time - self.start, 6)), self.seconds)

        words = self.excerpt.words
        return words and [word._replace(start=inside(word.start), end=inside(word.end)) for word in words]


def write_audio(speech: SelectedSpeech, folder: Path, outputs: Outputs) -> Iterator[AudioFile]:
    """Write each excerpt under `folder/audio`. A whole utterance that is stored as mono FLAC keeps its bytes."""
    for (shard, utterance), excerpts in groupby(speech, lambda excerpt: (excerpt.shard, excerpt.utterance)):
        if not (rate := utterance.sample_rate):
            raise InputError(f"{speech.corpus.location} holds features and no audio: export it with --format kaldi")
        stored, waveform = speech.corpus.audio(shard, utterance), None
        header = soundfile.info(io.BytesIO(stored))
        is_mono_flac = (header.format, header.channels) == ("FLAC", 1)
        for excerpt in excerpts:
            first, samples, data = 0, header.frames, stored
            if excerpt.span or not is_mono_flac:
                waveform = read_waveform(stored, rate) if waveform is None else waveform
                first, end = (round(time * rate) for time in excerpt.span) if excerpt.span else (0, len(waveform))
                samples, data = len(waveform[first:end]), encode_audio(waveform[first:end], rate)
            path = folder / "audio" / f"{excerpt.name}.flac"
            outputs.write(path, data)
            yield AudioFile(excerpt, path, first, samples)
