import numpy as np
import pytest

import sstream
from shard_tools.errors import InputError
from sstream.lattice.codec import decode_lattice
from sstream.steps.score import count_errors
from tests.support import tones

HERE = sstream.Cluster(0)


def test_rows_hold_a_lattice_an_alignment_words_and_confidences(tone_model, tone_corpus):
    layer = sstream.decode(tone_model, tone_corpus, layer="decoded", cluster=HERE)
    shard = tone_corpus.shards[0]
    rows = layer.read(shard)
    for number, (utterance, row) in enumerate(zip(tone_corpus.utterances(shard), rows.table.to_pylist(), strict=True)):
        frames = decode_lattice(rows.bulky("lattice", number)).state_frames()[-1]
        assert (
            frames
            == len(row["alignment"])
            == len(row["frame_confidences"])
            == pytest.approx(100 * utterance.seconds, abs=3)
        )
        assert len(row["words"]) == len(row["word_confidences"]) == len(row["word_starts"]) > 0
        assert all(0 < confidence <= 1 for confidence in row["word_confidences"] + row["frame_confidences"])
    assert sstream.score(tone_corpus, layer="decoded").wer < 15
    with pytest.raises(InputError, match=r"made with beam = 13\.0"):
        sstream.decode(tone_model, tone_corpus, layer="decoded", beam=9, cluster=HERE)


def test_lattices_determinised_on_phones_keep_more_paths_and_the_same_best(tone_model, tone_corpus):
    def decode(kind):
        layer = sstream.decode(tone_model, tone_corpus, layer=kind, determinize=kind, cluster=HERE)
        assert layer.settings["determinize"] == kind
        sizes = [decode_lattice(layer.read(shard).bulky("lattice", 0)).arcs for shard in tone_corpus.shards]
        return [row["words"] for row in layer.rows("words")], sum(sizes)

    (words, word_arcs), (same_words, phone_arcs) = decode("words"), decode("phones")
    assert words == same_words
    assert phone_arcs > word_arcs


def test_odd_utterances_are_flagged_and_count_as_deletions(tone_model, tmp_path):
    rng = np.random.default_rng(0)
    utterances = tones.make_utterances("u", 6, rng) | {
        "silent": ("u-s0", "ab", np.zeros(8000)),
        "too_short": ("u-s0", "ab", tones.say(["ab"], rng)[:160]),
        "empty": ("u-s0", "ab", 0.01 * rng.standard_normal(4000)),
        "clipped": ("loud", None, np.clip(30 * tones.say(["bed"], rng), -1, 1)),
    }
    corpus = sstream.pack(tones.write_directory(tmp_path / "data", utterances), tmp_path / "corpus")
    layer = sstream.decode(tone_model, corpus, layer="decoded", cluster=HERE)
    assert all(row["status"] == ("ok" if row["id"][0] == "u" else row["id"]) for row in layer.rows("id", "status"))
    score = sstream.score(corpus, layer="decoded")
    assert (score.utterances, score.deletions) == (9, 3)
    sstream.export(corpus, tmp_path / "text", layer="decoded")
    assert "silent" in (tmp_path / "text").read_text().splitlines()


def test_a_continued_decode_still_counts_what_was_flagged_before(tone_model, tmp_path, capsys):
    utterances = {name: (name, "ab", np.zeros(8000)) for name in "abc"}
    corpus = sstream.pack(tones.write_directory(tmp_path / "data", utterances), tmp_path / "corpus", shard_size=1)
    sstream.decode(tone_model, corpus, layer="decoded", cluster=HERE)
    assert len(corpus.shards) == 3
    (tmp_path / "corpus" / "layers" / "decoded" / "commits" / f"{corpus.shards[-1].name}.json").unlink()
    capsys.readouterr()
    sstream.decode(tone_model, corpus, layer="decoded", cluster=HERE)
    assert "3 flagged" in capsys.readouterr().err


def test_ctm_times_count_from_the_start_of_the_recording(tone_model, tmp_path):
    rng = np.random.default_rng(0)
    speech = tones.say(["cad", "fee", "bed", "ab"], rng)
    source = tones.write_directory(tmp_path / "data", {"call": ("s", None, np.append(np.zeros(16000), speech))})
    (source / "segments").write_text("part call 2.0 -1\n")
    corpus = sstream.pack(source, tmp_path / "corpus")
    sstream.decode(tone_model, corpus, layer=tmp_path / "apart", cluster=HERE)
    sstream.export(corpus, tmp_path / "ctm", layer=tmp_path / "apart", format="ctm")
    lines = [line.split() for line in (tmp_path / "ctm").read_text().splitlines()]
    assert [(line[0], line[4]) for line in lines] == [("call", word) for word in ("cad", "fee", "bed", "ab")]
    assert float(lines[0][2]) == pytest.approx(2 + np.argmax(speech > 0.1) / tones.RATE, abs=0.04)
    assert not (tmp_path / "corpus/layers").exists()


def test_scoring_ignores_case_except_for_words_that_it_tells_apart():
    assert count_errors(["The", "US", "said"], ["the", "us", "so", "said"]) == (0, 0, 1)
    assert count_errors(["The", "US"], ["the", "us"], {"us"}) == (1, 0, 0)
    assert count_errors([], ["a"]) == (0, 0, 1)
