"""Language models that are too large for a graph."""

import random

import numpy as np
import pytest

import sstream
from sstream.lang.ngrams import arpa, kneser_ney
from sstream.lang.ngrams.model import advance, build_model
from sstream.lang.ngrams.pruning import prune_ngrams
from sstream.lang.sentences import number_words
from sstream.models.folder import read_model
from sstream.recognisers import rescorer
from tests.support import tones


def sentences(rng, count):
    for _ in range(count):
        words = [rng.randrange(20)]
        for _ in range(7):
            words.append((words[-1] * 3 + sum(words[-2:-1])) % 20 if rng.random() < 0.7 else rng.randrange(20))
        yield [f"w{word}" for word in words]


@pytest.mark.parametrize("seed", range(4))
def test_a_pruned_model_sums_to_one_and_keeps_what_matters(seed):
    rng = random.Random(seed)
    words, ids = number_words(sentences(rng, 2000))
    whole, bigram = (build_model(words, kneser_ney.estimate(ids, len(words), order)) for order in (4, 2))
    pruned, held_out = prune_ngrams(whole, 1500), list(sentences(rng, 200))
    assert 1300 < len(pruned.automaton.word) <= 1500 < len(whole.automaton.word) / 4
    total = sum(np.exp(-advance(pruned.automaton, pruned.start, word)[1]) for word in range(1, len(words)))
    assert total == pytest.approx(1, abs=0.2)
    best, ours, worst = (sum(lm.sentence_cost(lm.ids(each)) for each in held_out) for lm in (whole, pruned, bigram))
    assert ours < best + 0.25 * (worst - best)


def test_the_graph_gets_a_part_and_the_whole_rescores(tone_data, tone_corpus, tmp_path, monkeypatch):
    (tmp_path / "text").write_text("".join(f"{each.text}\n" for each in tone_corpus))
    sstream.train_lm(tmp_path / "text", tmp_path / "lm", order=4)
    monkeypatch.setattr(rescorer, "MAX_GRAPH_NGRAMS", 30)
    results = tones.selftrain(tone_data, tmp_path / "out", {"rounds": 0}, lm=tmp_path / "lm")
    model = read_model(tmp_path / "out/models/seed")
    assert len(model.lm.automaton.word) <= 30 < len(model.rescoring_lm.automaton.word)
    assert results["wer"]["seed"]["test"] <= results["wer_without_rescoring"]["test"] < 10


def test_a_file_is_parsed_once_until_it_changes(tone_data, tmp_path, monkeypatch):
    parse, calls, path = arpa._parse, [], tmp_path / "lm.arpa"
    monkeypatch.setenv("SSTREAM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(arpa, "_WORTH_CACHING_BYTES", 0)
    monkeypatch.setattr(arpa, "_parse", lambda *arguments: calls.append(1) or parse(*arguments))
    path.write_text((tone_data / "lm.arpa").read_text())
    first, second = arpa.read_arpa(path), arpa.read_arpa(path)
    assert (
        len(calls) == 1 and first.words == second.words and all(map(np.array_equal, first.automaton, second.automaton))
    )
    next((tmp_path / "cache/language_models").iterdir()).write_bytes(b"damaged")
    assert arpa.read_arpa(path).words == first.words
    path.write_text(path.read_text().replace("deaf", "dead"))
    assert "dead" in arpa.read_arpa(path).words
