"""Speech that Whisper leaves without words is decoded again, or its utterance gets a status and no weight."""

import json
import shutil

import numpy as np
import pytest

import sstream
from sstream.pretrained import coverage
from sstream.pretrained.voice_activity import STEP, STEP_SECONDS
from sstream.pretrained.whisper import Heard, Whisper, Word
from sstream.pretrained.windows import Stretch
from tests.support.pretrained import write_directory

TINY, RATE = "hf:openai/whisper-tiny", 16000
HERE = sstream.Cluster(0)
ENGLISH, CHINESE = {"en": 0.99, "zh": 0.01}, {"en": 0.01, "zh": 0.99}


def stretch(*seconds):
    """The durations are of speech and of a pause, by turns."""
    speech = np.repeat(1.0 - np.arange(len(seconds)) % 2, np.rint(np.array(seconds) / STEP_SECONDS).astype(int))
    return Stretch(0, 0.0, np.zeros(len(speech) * STEP, np.float32), speech)


def words_between(start, end, probability=0.9):
    return [Word(f"w{time:.0%}", time, time + 0.4, probability) for time in np.arange(start, end - 0.39, 0.4)]


def decode(folder, samples, model=TINY):
    corpus = sstream.pack(write_directory(folder / "data", {"a": ("a", None, samples)}), folder / "corpus")
    return sstream.decode(model, corpus, layer="words", language="en", cluster=HERE)


def test_speech_after_the_last_word_is_uncovered_and_a_pause_is_not():
    speech = stretch(4, 2, 4)
    assert not coverage.uncovered_speech(speech, words_between(0, 4) + words_between(6, 10))
    [span] = coverage.uncovered_speech(speech, words_between(0, 4))
    assert np.array(span) * STEP_SECONDS == pytest.approx([6, 10], abs=0.05)
    assert [part.start for part in coverage.cut_around(speech, [span])] == pytest.approx([0, 5], abs=0.05)


def test_a_word_that_is_stretched_over_skipped_speech_does_not_cover_it():
    [span] = coverage.uncovered_speech(stretch(10), [*words_between(0, 2), Word("late", 2, 10, 0.9)])
    assert np.array(span) * STEP_SECONDS == pytest.approx([2.2, 9], abs=0.1)


@pytest.mark.parametrize("ran_out_of_tokens", [False, True])
def test_what_a_window_loses_is_decoded_again(real_speech, tmp_path, monkeypatch, ran_out_of_tokens):
    """The stand-in stops after 9 s of any window."""

    def recognise(self, windows, language):
        for samples, phrases, _ in windows:
            seconds = len(samples) / RATE
            is_cut = ran_out_of_tokens and seconds > 9
            yield Heard(words_between(0, min(seconds, 9)), "en", {"en": 1}, 0, [{"en": 1}] * len(phrases), is_cut)

    monkeypatch.setattr(Whisper, "recognise", recognise)
    [row] = decode(tmp_path, np.concatenate([samples for _, samples in real_speech])[: 25 * RATE]).rows()
    assert row["status"] == "ok"
    assert row["word_ends"][-1] > 2400
    assert len(row["words"]) > 50


def test_speech_that_stays_uncovered_has_no_weight(real_speech, tmp_path, monkeypatch):
    def recognise(self, windows, language):
        return [Heard(words_between(0, 0.4), "en", {"en": 1}, 0, [{"en": 1}] * len(each.phrases)) for each in windows]

    monkeypatch.setattr(Whisper, "recognise", recognise)
    layer = decode(tmp_path, np.concatenate([samples for _, samples in real_speech])[: 25 * RATE])
    assert [row["status"] for row in layer.rows()] == ["missed_speech"]
    stream = sstream.Stream(layer.corpus, layer=layer, weighting=sstream.Weighting(exponent=1))
    assert not any(batch.weights.any() for batch in stream)


@pytest.mark.parametrize(
    ("alone", "probability", "status", "is_shared_kept"),
    [(ENGLISH, 0.5, "ok", True), (ENGLISH, 0.99, "ok", False), (CHINESE, 0.5, "wrong_language", True)],
)
def test_the_surer_attempt_gives_the_words_and_the_later_one_the_language(
    real_speech, tmp_path, monkeypatch, alone, probability, status, is_shared_kept
):
    """The stand-in takes the second utterance for Chinese when it shares a window with the first."""

    def recognise(self, windows, language):
        for window in windows:
            seconds = len(window.samples) / RATE
            if seconds > 4:
                words = [word._replace(text=f"shared{word.text}") for word in words_between(0, seconds)]
                yield Heard(words, "en", ENGLISH, 0, [ENGLISH, CHINESE])
            else:
                yield Heard(words_between(0, seconds, probability), "en", alone, 0, [alone])

    monkeypatch.setattr(Whisper, "recognise", recognise)
    speech = {name: ("a", None, samples[: 3 * RATE]) for name, (_, samples) in zip("ab", real_speech, strict=False)}
    corpus = sstream.pack(write_directory(tmp_path / "data", speech), tmp_path / "corpus", shard_size=2)
    first, second = sstream.decode(TINY, corpus, layer="words", language="en", cluster=HERE).rows()
    assert (first["status"], second["status"]) == ("ok", status)
    assert second["language"] == max(alone, key=alone.get)
    assert {word.startswith("shared") for word in second["words"]} == {is_shared_kept}


def test_a_speaker_who_is_much_quieter_keeps_their_words(real_speech, tmp_path):
    samples = np.concatenate([each * (0.1 if n % 2 else 1) for n, (_, each) in enumerate(real_speech[:6])])
    [row] = decode(tmp_path, samples).rows()
    assert row["status"] == "ok"
    assert len(row["words"]) == pytest.approx(sum(len(text.split()) for text, _ in real_speech[:6]), rel=0.05)


def test_a_distilled_model_that_lists_its_teachers_heads_gives_word_times(real_speech, request, tmp_path):
    source = request.path.parents[1] / "released/182c345/spoken/layers/whisper/model"
    model = shutil.copytree(source, tmp_path / "whisper", ignore=shutil.ignore_patterns("model.json"))
    settings = json.loads((model / "generation_config.json").read_text()) | {"alignment_heads": [[7, 0], [25, 6]]}
    (model / "generation_config.json").write_text(json.dumps(settings))
    [row] = decode(tmp_path, real_speech[0][1], model).rows()
    assert row["words"] == ["Hello", "there,", "friend."]
