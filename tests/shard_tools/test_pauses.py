import tracemalloc

import numpy as np
import pytest
import soundfile

import sstream
from shard_tools.audio.pauses import find_speech, frame_levels
from tests.support import tones
from tests.support.corpora import skipped, tone, waveforms
from tests.support.noises import NOISES, RATE, with_noise


@pytest.mark.parametrize("seed", range(10))
def test_all_speech_is_kept_padded_and_within_the_longest_length(seed):
    rng = np.random.default_rng(seed)
    lengths = np.column_stack([rng.choice([20, 60, 300, 2500], 40), rng.integers(10, 700, 40)]).ravel()
    speech = np.repeat(np.arange(80) % 2 == 1, lengths)
    levels = np.where(speech, -30, -65) + rng.normal(0, 1.5, len(speech)) + np.linspace(0, 10, len(speech))
    runs, kept = list(find_speech(levels, longest=1000, padding=25)), np.zeros(len(speech), int)
    for start, end in runs:
        kept[start:end] += 1
    assert kept.max() == 1
    assert kept[np.convolve(speech, np.ones(51), "same") > 0].all()
    assert not kept[np.convolve(speech, np.ones(121), "same") == 0].any()
    assert max(end - start for start, end in runs) <= 1000
    assert np.mean([speech[start] for start, _ in runs]) < 0.2


def joined(real_speech, decibels_apart=0):
    """Every second utterance is quieter. Five seconds of silence follow the third."""
    parts = [0.05 * 10 ** (-decibels_apart * (n % 2) / 20) * s / s.std() for n, (_, s) in enumerate(real_speech)]
    return [np.pad(part, (0, -len(part) % 160 + 5 * RATE * (n == 2))) for n, part in enumerate(parts)]


def check_cutting(parts, noise, drops_the_pause=True):
    """A frame counts as speech if it is at most 30 dB below the loudest of its utterance."""
    powers = [part.reshape(-1, 160).var(axis=1) for part in parts]
    loudness = np.concatenate([power / power.max() for power in powers])
    pieces = list(find_speech(frame_levels([np.concatenate(parts) + noise], 160), longest=1500, padding=30))
    kept = np.zeros(len(loudness), bool)
    for start, end in pieces:
        kept[start:end] = True
    assert kept[loudness > 1e-3].mean() > 0.998
    assert all(loudness[start] < 0.02 for start, _ in pieces)
    pause_end = sum(map(len, powers[:3]))
    assert not (drops_the_pause and kept[pause_end - 400 : pause_end - 100].any())


@pytest.mark.parametrize(("kind", "decibels"), [("white", 15), *((kind, 5) for kind in NOISES)])
def test_speech_in_noise_is_kept_and_cut_between_words(real_speech, kind, decibels):
    parts = joined(real_speech)
    clean = np.concatenate(parts)
    noise = with_noise(clean, kind, decibels, np.random.default_rng(0)) - clean
    check_cutting(parts, noise, drops_the_pause=kind not in ("babble", "changing"))


@pytest.mark.parametrize("noise_level", [0, 0.05 * 10 ** (-35 / 20)])
def test_a_speaker_who_is_30_db_quieter_is_kept(real_speech, noise_level):
    parts = joined(real_speech, decibels_apart=30)
    check_cutting(parts, noise_level * np.random.default_rng(0).standard_normal(sum(map(len, parts))))


@pytest.mark.parametrize("rate", [1000, 8000, 22050, 48000])
def test_a_sound_is_found_at_any_sample_rate_and_a_click_is_not(rate):
    samples, step = 1e-3 * np.random.default_rng(0).standard_normal(20 * rate), round(rate / 100)
    samples[500 * step : 700 * step] *= 100
    samples[1500 * step + step // 2] = 1
    [piece] = find_speech(frame_levels([samples], step), longest=3000, padding=0)
    assert piece == pytest.approx((500, 700), abs=2)


def test_steady_sound_alone_is_all_kept():
    samples = 0.01 * np.random.default_rng(0).standard_normal(20 * RATE)
    assert list(find_speech(frame_levels([samples], 160), longest=3000, padding=30)) == [(0, 2000)]


def test_a_two_hour_recording_is_cut_in_bounded_memory(tmp_path):
    rng = np.random.default_rng(0)
    minute = np.concatenate([np.zeros(4000 * 50), tone(2, 4000), np.zeros(4000 * 8)]) + 1e-3 * rng.standard_normal(
        240_000
    )
    with soundfile.SoundFile(tmp_path / "long.wav", "w", 4000, 1) as file:
        for _ in range(120):
            file.write(minute)
    tracemalloc.start()
    corpus = sstream.pack(tmp_path / "long.wav", tmp_path / "corpus")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * 120 * minute.astype(np.float32).nbytes
    assert [u.start for u in corpus] == pytest.approx(49.7 + 60 * np.arange(120), abs=0.02)
    assert {(u.speaker, u.recording, round(u.seconds, 1)) for u in corpus} == {("long", "long", 2.6)}
    assert len(corpus.shards) == 8
    first = next(iter(corpus))
    assert waveforms(corpus, 4000)[first.id] == pytest.approx(
        minute[round(first.start * 4000) :][: round(first.seconds * 4000)], abs=1e-4
    )


def test_only_untranscribed_audio_is_cut_and_silence_is_listed(tmp_path):
    sounds = {"said": ("s", "a", tone(3)), "hum": ("s", None, tone(3)), "nothing": ("s", None, np.zeros(24000))}
    corpus = sstream.pack(tones.write_directory(tmp_path / "data", sounds), tmp_path / "corpus", max_seconds=2)
    pieces = [u.seconds for u in corpus if u.recording == "hum"]
    assert (len(pieces) > 1, max(pieces) <= 2, sum(pieces)) == (True, True, pytest.approx(3))
    assert [u.seconds for u in corpus if u.id == "said"] == [3]
    assert "silent" in skipped(corpus)["nothing"]


def test_words_of_a_cut_recording_export_with_its_times(tone_model, tmp_path):
    rng = np.random.default_rng(0)
    parts = [
        part for _ in range(4) for part in (0.01 * rng.standard_normal(16000), tones.say(["cad", "fee", "bed"], rng))
    ]
    soundfile.write(tmp_path / "call.wav", np.concatenate(parts), tones.RATE)
    corpus = sstream.pack(tmp_path / "call.wav", tmp_path / "corpus", max_seconds=5, padding=0.15)
    sstream.decode(tone_model, corpus, layer="decoded", cluster=sstream.Cluster(0))
    sstream.export(corpus, tmp_path / "ctm", layer="decoded", format="ctm")
    lines = [line.split() for line in (tmp_path / "ctm").read_text().splitlines()]
    onsets = [(sum(map(len, parts[:n])) + np.argmax(parts[n] > 0.1)) / tones.RATE for n in (1, 3, 5, 7)]
    assert [float(line[2]) for line in lines if (line[0], line[4]) == ("call", "cad")] == pytest.approx(
        onsets, abs=0.05
    )
