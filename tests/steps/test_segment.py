"""Long recordings with loose transcripts."""

import json
import random
import shutil

import numpy as np
import pytest
import soundfile

import sstream
from sstream.lang.agreeing_runs import agreeing_runs
from sstream.lang.normalizer import Normalizer
from sstream.recipe.inputs import long_recordings
from sstream.steps.segmenting.loose_transcripts import HeardWord, LooseText, Piece, cut_recording
from tests.support import tones

HERE = sstream.Cluster(0)


@pytest.mark.parametrize("seed", range(10))
def test_runs_survive_changed_skipped_added_and_moved_passages(seed):
    rng = random.Random(seed)
    vocabulary, weights = [f"w{n}" for n in range(2000)], [1 / (n + 1) for n in range(2000)]
    preamble, first, skipped, second, unread, third = (rng.choices(vocabulary, weights, k=300) for _ in range(6))
    heard = [*preamble, *first, *skipped, *second, *third]
    written = ["changed" if rng.random() < 0.02 else word for word in [*third, *first, *unread, *second]]
    runs = agreeing_runs(heard, written)
    assert all(heard[at : at + length] == written[place : place + length] for at, place, length in runs)
    kept = {at + n for at, _, length in runs for n in range(length)}
    assert len(kept) > 850 and len(kept & {*range(300), *range(600, 900)}) < 10
    assert not agreeing_runs(preamble, unread)


def test_a_text_that_repeats_itself_is_matched_in_order():
    assert agreeing_runs(["la", "di"] * 20_000, ["la", "di"] * 20_000) == [(0, 0, 40_000)]


def test_stretches_keep_the_written_text_and_its_speakers():
    turns = [("ann", "“It cost $25,” she said — twice. Then we left."), ("bo", "[laughs] No, you stayed there!")]
    heard = [
        "it",
        "cost",
        "twenty",
        "five",
        "dollars",
        "she",
        "said",
        "twice",
        "um",
        "so",
        "then",
        "we",
        "left",
        "no",
        "you",
        "stayed",
        "there",
    ]
    piece = Piece(0, 18, [HeardWord(word, n + 0.5, n + 1.4) for n, word in enumerate(heard)])
    stretches = cut_recording([piece], LooseText.of(turns, Normalizer("en")))
    assert [(each.text, each.speaker) for each in stretches] == [
        ("“It cost $25,” she said — twice.", "ann"),
        (None, None),
        ("Then we left. [laughs]", "ann"),
        ("No, you stayed there!", "bo"),
    ]
    assert stretches[0].end == stretches[1].start == pytest.approx(8.45)


def record(path, count, seed):
    """Write a recording of `count` sentences, and return each with the time at which it starts."""
    rng, parts, sentences = np.random.default_rng(seed), [], []
    for _ in range(count):
        words = rng.choice(list(tones.LEXICON), 12).tolist()
        sentences.append((sum(map(len, parts)) / tones.RATE, words))
        parts += [tones.say(words, rng), 0.01 * rng.standard_normal(4000)]
    path.parent.mkdir(exist_ok=True)
    soundfile.write(path, np.concatenate(parts), tones.RATE)
    return sentences


def sentence(words):
    return f"{' '.join(words).capitalize()}."


def test_text_and_shifted_subtitles_are_kept_where_they_agree(tone_model, tmp_path, capsys):
    book, film = record(tmp_path / "in/book.wav", 20, 0), record(tmp_path / "in/film.wav", 10, 1)
    record(tmp_path / "in/wrong.wav", 6, 2), record(tmp_path / "in/plain.wav", 1, 3)
    (tmp_path / "in/book.txt").write_text(
        "A preface, never read.\n" + "\n".join(sentence(words) for _, words in book[3:])
    )
    (tmp_path / "in/wrong.txt").write_text("deaf c " * 30)
    cues = (
        f"{n}\n00:01:{n:02d},000 --> 00:01:{n:02d},900\n{sentence(words)}\n" for n, (_, words) in enumerate(film, 1)
    )
    (tmp_path / "in/film.srt").write_text("\n".join(cues))
    corpus = sstream.segment(tone_model, tmp_path / "in", tmp_path / "corpus", cluster=HERE)
    assert "1 transcripts do not match their audio, which is kept as untranscribed: wrong" in capsys.readouterr().err
    report = {
        each["recording"]: each for each in json.loads((tmp_path / "corpus/segmented.json").read_text())["recordings"]
    }
    assert report["book"]["kept_words"] > 0.85 * 17 * 12 and report["film"]["kept_words"] > 0.85 * 120
    assert {each.recording for each in corpus if each.text is None} >= {"book", "wrong", "plain"}
    assert min(each.start for each in corpus if each.text and each.recording == "book") > book[3][0] - 1
    assert any("." in (each.text or "") for each in corpus)
    sstream.decode(tone_model, corpus, layer="check", cluster=HERE)
    assert sstream.score(corpus, layer="check").wer < 5
    capsys.readouterr()
    assert sstream.segment(tone_model, tmp_path / "in", tmp_path / "corpus", cluster=HERE) == corpus
    assert "Decoding" not in capsys.readouterr().err
    assert [path.suffix for path in (tmp_path / "corpus/segmenting").iterdir()] == [".json"]


def test_selftrain_cuts_long_recordings_with_a_model_of_the_short_ones(tone_data, tmp_path, monkeypatch):
    monkeypatch.setattr(long_recordings, "MAX_UTTERANCE_SECONDS", 60)
    folder = shutil.copytree(tone_data / "transcribed", tmp_path / "mixed")
    text = " ".join(sentence(words) for _, words in record(folder / "book.wav", 24, 0)[2:])
    lines = {"wav.scp": "book book.wav\n", "utt2spk": "book reader\n", "text": f"book {text}\n"}
    for name, line in lines.items():
        (folder / name).write_text((folder / name).read_text() + line)
    results = tones.selftrain(tone_data, tmp_path / "out", transcribed=folder)
    transcribed, rest = (
        sstream.Corpus.open(results["corpora"][role]["location"]) for role in ("transcribed", "untranscribed")
    )
    assert sum(len(each.text.split()) for each in transcribed if each.speaker == "reader") > 0.85 * 22 * 12
    assert any(each.speaker == "reader" for each in rest)
    for name, line in lines.items():
        (folder / name).write_text(line)
    with pytest.raises(sstream.InputError, match="it takes a model to cut them: give a --teacher"):
        tones.selftrain(tone_data, tmp_path / "none", transcribed=folder)
