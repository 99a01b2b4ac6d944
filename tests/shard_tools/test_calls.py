"""The two sides of an untranscribed call are kept apart, and ordinary stereo is mixed."""

from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import soundfile

import sstream
from shard_tools.audio.calls import is_call
from shard_tools.audio.recording import open_recording
from shard_tools.errors import InputError
from tests.support.corpora import skipped, waveforms
from tests.support.media import sound_file
from tests.support.sources import write

SPOKEN, RATE = soundfile.read(Path(__file__).parents[1] / "released/182c345/sources/spoken/one.flac")
ANN, BOB = SPOKEN.T
TIMES = np.arange(len(ANN)) / RATE
NOISE = np.random.default_rng(0).normal(0, 1, len(ANN))
IN_TURNS = np.column_stack([np.append(ANN, 0 * BOB), np.append(0 * ANN, BOB)])


def reverberant(voice):
    room = NOISE[:RATE] * 10 ** (-3 * TIMES[:RATE])
    return scipy.signal.fftconvolve(voice, room / np.linalg.norm(room))[: len(voice)]


def filtered(voice, kind, hertz):
    return scipy.signal.sosfilt(scipy.signal.butter(2, hertz, kind, fs=RATE, output="sos"), voice)


def plucked(*pitches):
    times = TIMES[: RATE // 3]
    notes = [np.sin(2 * np.pi * pitch * times) * np.exp(-15 * times) / 4 for pitch in pitches]
    return np.resize(np.concatenate(notes), len(ANN))


CALLS = {
    "in turns": IN_TURNS,
    "at once": np.column_stack([ANN, BOB[::-1]]),
    "with crosstalk": IN_TURNS + 0.15 * IN_TURNS[:, ::-1],
    "with a quiet side": IN_TURNS * [1, 0.1],
}
ORDINARY = {
    "panned": (ANN, 0.1 * ANN),
    "delayed": (np.pad(ANN, (0, RATE // 3)), np.pad(ANN, (RATE // 3, 0))),
    "reverberant": (ANN, reverberant(ANN)),
    "in opposite phase": (ANN, -ANN),
    "through two filters": (filtered(ANN, "low", 600), filtered(ANN, "high", 1500)),
    "a dead channel": (ANN, 0 * ANN),
    "hiss": (ANN, 0.01 * NOISE),
    "bursts of noise": (ANN, 0.1 * NOISE * (TIMES % 0.5 < 0.15)),
    "two people on both microphones": (IN_TURNS + 0.5 * IN_TURNS[:, ::-1]).T,
    "music": (plucked(220, 330, 262), plucked(392, 294, 440, 349)),
    "a voice beside music": (ANN, plucked(220, 330, 262)),
}


def sounds_like_a_call(samples, format):
    with open_recording(sound_file(0.7 * samples, format, rate=RATE)) as recording:
        return is_call(recording, 0, recording.samples.frames)


@pytest.mark.parametrize("format", ["WAV", "MP3"])
def test_only_different_speech_on_each_side_is_a_call(format):
    assert [kind for kind, samples in CALLS.items() if not sounds_like_a_call(samples, format)] == []
    assert [kind for kind, pair in ORDINARY.items() if sounds_like_a_call(np.column_stack(pair), format)] == []


def test_a_call_is_packed_as_two_speakers_unless_it_is_transcribed_or_to_be_mixed(tmp_path, capsys):
    call = sound_file(IN_TURNS, rate=RATE)
    source = write(tmp_path / "data", {"call.wav": call, "said.wav": call, "said.txt": "hello"})
    corpus = sstream.pack(source, tmp_path / "corpus")
    sides = [("call-A", "call-A", 0), ("call-B", "call-B", 1)]
    assert [(each.id, each.speaker, each.channel) for each in corpus] == [*sides, ("said", "said", None)]
    assert waveforms(corpus, RATE)["call-B"] == pytest.approx(IN_TURNS[:, 1], abs=1e-4)
    assert "--mix-channels" in capsys.readouterr().err
    (source / "call.wav").rename(source / "renamed.wav")
    assert sstream.pack(source, corpus.location) == corpus
    assert [each.id for each in sstream.pack(source, tmp_path / "mixed", mix_channels=True)] == ["renamed", "said"]
    with pytest.raises(InputError, match="only one of them"):
        sstream.pack(source, tmp_path / "both", mix_channels=True, channel=0)


def test_a_side_never_takes_the_id_of_another_file(tmp_path):
    source = write(tmp_path / "data", {"call.wav": sound_file(IN_TURNS, rate=RATE), "call-A.wav": None})
    corpus = sstream.pack(source, tmp_path / "corpus")
    assert [each.id for each in corpus] == ["call-A"]
    assert "is taken" in skipped(corpus)["call"]
