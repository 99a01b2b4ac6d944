"""Whisper, with the smallest real model, and the packing of its windows."""

import os
import subprocess
import sys

import numpy as np
import pytest
import soundfile
import transformers

import sstream
from shard_tools.errors import InputError
from sstream.demo.espeak import Synthesizer
from sstream.layers.spoken_words import SpokenWords
from sstream.pretrained import windows
from sstream.pretrained.faults import is_too_fast, loop_start
from sstream.pretrained.files import open_model
from sstream.pretrained.voice_activity import STEP
from sstream.pretrained.whisper import Heard, Whisper, Word
from sstream.pretrained.windows import Stretch, window_starts
from sstream.recognisers.recogniser import Speech
from sstream.recognisers.whisper import WhisperRecogniser
from sstream.recognisers.whisper_results import judge_window
from sstream.runner.runtime import Runtime
from tests.support.pretrained import write_directory

TINY, RATE = "hf:openai/whisper-tiny", 16000
HERE = sstream.Cluster(0)


def music(seconds, rng):
    time = np.arange(RATE // 4) / RATE
    notes = 220 * 2 ** (rng.choice([0, 2, 4, 5, 7, 9, 12], (4 * seconds, 3)) / 12)
    chords = [sum(np.sin(2 * np.pi * hertz * n * time) / n for hertz in chord for n in (1, 2, 3)) for chord in notes]
    return np.concatenate([0.08 * chord * np.exp(-6 * time) for chord in chords])


@pytest.fixture(scope="module")
def decoded(real_speech, tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("whisper"), np.random.default_rng(0)
    utterances = {f"a{n}": ("a", text, samples) for n, (text, samples) in enumerate(real_speech)}
    others = {"hiss": 1e-3 * rng.standard_normal(4 * RATE), "noise": 0.2 * rng.standard_normal(5 * RATE)}
    others |= {"music": music(8, rng), "zeros": np.zeros(RATE)}
    utterances |= {f"a3-{name}": ("a", None, samples) for name, samples in others.items()}
    pause = 1e-3 * rng.standard_normal(5 * RATE)
    joined = np.concatenate([pause, *(samples for _, samples in real_speech)])
    utterances["long"] = ("b", " ".join(text for text, _ in real_speech), joined)
    corpus = sstream.pack(write_directory(folder / "data", utterances), folder / "corpus")
    return sstream.decode(TINY, corpus, layer="whisper", language="en-US", cluster=HERE)


def test_words_come_back_to_their_utterances_with_times_and_confidences(decoded):
    assert sstream.score(decoded.corpus, layer="whisper").wer < 15
    for utterance, row in zip(decoded.corpus, decoded.rows(), strict=True):
        if utterance.text:
            assert (row["status"], row["language"]) == ("ok", "en")
            times = np.column_stack([row["word_starts"], row["word_ends"]]).ravel() / 100
            assert (np.diff(times) >= 0).all()
            assert utterance.seconds - 1.5 < times[-1] <= utterance.seconds + 0.05
            assert 0.5 < np.mean(row["word_confidences"]) < 1
    assert utterance.id == "long"
    assert 4.5 < times[0] < 6 < 30 < times[-1]
    assert any(word.endswith(".") for word in row["words"])


def test_silence_noise_and_music_give_no_words_and_no_weight(decoded):
    rows = {row["id"]: row for row in decoded.rows() if "-" in row["id"]}
    assert {key: row["status"] for key, row in rows.items()} == {
        "a3-hiss": "no_speech",
        "a3-music": "no_speech",
        "a3-noise": "no_speech",
        "a3-zeros": "silent",
    }
    assert not any(row["words"] for row in rows.values())
    stream = sstream.Stream(decoded.corpus, layer=decoded, weighting=sstream.Weighting(exponent=1))
    weighted = {key for batch in stream for key, weights in zip(batch.ids, batch.weights, strict=True) if weights.any()}
    assert weighted == {utterance.id for utterance in decoded.corpus} - rows.keys()


def test_the_layer_records_the_revision_and_is_finished_without_the_hub(decoded, tmp_path):
    assert len(decoded.settings["pretrained"]["revision"]) == 40
    before = list(decoded.rows())
    (decoded.location / "commits/000000.json").delete()
    environment = os.environ | {"HF_HUB_OFFLINE": "1", "HF_HOME": str(tmp_path)}
    command = [sys.executable, "-m", "sstream", "decode", TINY, str(decoded.corpus.location), "--language=en"]
    subprocess.run([*command, "--layer=whisper", "--workers=0"], env=environment, check=True)
    assert [row["words"] for row in decoded.rows()] == [row["words"] for row in before]
    failed = subprocess.run([*command, "--layer=new"], env=environment, capture_output=True, text=True)
    assert "is not in the local cache, and the Hugging Face hub did not give it" in failed.stderr


def test_confidences_are_calibrated_on_dev(decoded):
    options = {"layer": "whisper", "out_layer": "calibrated", "dev": decoded.corpus, "cluster": HERE}
    layer = sstream.add_confidences(TINY, decoded.corpus, confidences="calibrated_word", **options)
    rows = [row for shard in layer.corpus.shards for row in SpokenWords(layer).rows(shard) if row["words"]]
    score = sstream.score(layer.corpus, layer="calibrated")
    accuracy = 1 - (score.substitutions + score.insertions) / sum(len(row["words"]) for row in rows)
    assert np.concatenate([row["calibrated_word_confidences"] for row in rows]).mean() == pytest.approx(
        accuracy, abs=0.02
    )


def test_the_language_is_detected_and_a_wrong_one_is_flagged(real_speech, tmp_path):
    [(_, samples), *_] = real_speech
    corpus = sstream.pack(write_directory(tmp_path / "data", {"a": ("a", None, samples)}), tmp_path / "corpus")
    [detected] = sstream.decode(TINY, corpus, layer="detected", cluster=HERE).rows()
    [wrong] = sstream.decode(TINY, corpus, layer="wrong", language="de", cluster=HERE).rows()
    assert (detected["status"], detected["language"], wrong["status"]) == ("ok", "en", "wrong_language")
    with pytest.raises(InputError, match="does not have the language 'xx'"):
        sstream.decode(TINY, corpus, layer="none", language="xx", cluster=HERE)
    with pytest.raises(InputError, match="there is no model hf:not a name"):
        sstream.decode("hf:not a name", corpus, layer="none", cluster=HERE)


def test_the_features_are_those_of_transformers():
    samples = np.pad(Synthesizer().say("one two three", "en-us", 150, 50), 400)
    expected = transformers.WhisperFeatureExtractor()(samples, sampling_rate=RATE).input_features[0]
    np.testing.assert_allclose(Whisper(open_model(TINY), Runtime("cpu")).log_mel([samples])[0], expected, atol=2e-3)


def test_a_loop_costs_only_its_own_utterance(real_speech, tmp_path, monkeypatch):
    """The stand-in loops from where it hears the marked utterance, and never reaches those after it."""
    marked = real_speech[1][1][: 3 * RATE].copy()
    marked[RATE] = 0.999

    def recognise(batch, language):
        for audio, phrases, _ in batch:
            stop = np.append(np.flatnonzero(audio > 0.99), len(audio))[0] / RATE
            words = [Word(f"w{n}", n / 2, n / 2 + 0.4, 0.9) for n in range(int(2 * stop))]
            words += [Word("again", stop, stop + 0.1, 0.9)] * (200 if stop < len(audio) / RATE else 0)
            yield Heard(words, "en", {"en": 1.0}, 0.0, [{"en": 1.0}] * len(phrases))

    recogniser = WhisperRecogniser(open_model(TINY))
    vars(recogniser)["_whisper"] = type("Looping", (), {"recognise": staticmethod(recognise)})
    files = [tmp_path / f"{n}.wav" for n in range(4)]
    for file, samples in zip(
        files, [real_speech[0][1][: 3 * RATE], marked, *(s[: 3 * RATE] for _, s in real_speech[2:4])], strict=True
    ):
        soundfile.write(file, samples, RATE)
    rows = list(recogniser.recognise(Speech(file.read_bytes()) for file in files))
    assert [row["status"] for row in rows] == ["ok", "looping", "ok", "ok"]
    assert rows[1]["words"].count("again") == 1


def test_a_loop_that_is_spread_over_several_utterances_is_found():
    stretches = [Stretch(n, 0.0, np.zeros(2 * RATE, np.float32), np.ones(2 * RATE // STEP)) for n in range(4)]
    texts = ["she", "has", "a", "doll", *["of", "the", "name"] * 4]
    starts = (window_starts(stretches)[:4, None] + np.arange(4) * 0.45).ravel()
    words = [Word(text, start, start + 0.4, 0.97) for text, start in zip(texts, starts, strict=True)]
    results = judge_window(stretches, Heard(words, "en", {"en": 1.0}, 0.0, [{"en": 1.0}] * 4))
    assert [result.status for result in results] == ["ok", "looping", "looping", "looping"]


@pytest.mark.parametrize(
    ("text", "start"),
    [
        ("so " + "Thank you. thank you, " * 4, 3),
        ("no " * 30, 1),
        ("it was what he said " * 4 + "is " * 12, 5),
        ("the key to the V" + "-L" * 30, 4),
        ("it is spelled A-N-N-A-B-E-L-L-A-R-O-S-E", None),
        ("zero zero zero zero one", None),
        ("a b c a b c d", None),
    ],
)
def test_loops(text, start):
    assert loop_start(text.split()) == start


def test_impossible_rates():
    assert is_too_fast(["word"] * 20, 2)
    assert is_too_fast(["ha" * 100], 2)
    assert not is_too_fast(["word"] * 10, 2)


@pytest.mark.parametrize("seed", range(20))
def test_all_speech_lands_in_exactly_one_window_that_fits(seed):
    rng, stretches, tracks = np.random.default_rng(seed), [], []
    for number in range(6):
        tracks.append(np.repeat(np.arange(8) % 2, rng.integers(5, rng.choice([30, 1500]), 8)).astype(np.float32))
        samples = np.arange(len(tracks[-1]) * STEP, dtype=np.float32)
        stretches += windows.speech_stretches(number, samples, tracks[-1])
    packed = windows.pack_windows(stretches)
    assert all(len(windows.window_audio(window)) <= 30 * RATE for window in packed)
    covered = [np.zeros(len(track)) for track in tracks]
    for stretch in (stretch for window in packed for stretch in window):
        assert stretch.samples[0] == round(stretch.start * RATE)
        covered[stretch.number][int(stretch.samples[0]) // STEP :][: len(stretch.samples) // STEP] += 1
    assert all(
        (counts[track > 0] == 1).all() and counts.max() == 1 for counts, track in zip(covered, tracks, strict=True)
    )
