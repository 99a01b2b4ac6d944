"""Words that are in no transcript, and other scripts, from tones to scores."""

import shutil

import numpy as np
import pytest

import sstream
from sstream.lang.subwords import join_pieces
from sstream.lattice.codec import decode_lattice
from sstream.lattice.lattice import Scales
from sstream.layers.info import read_symbols
from sstream.layers.spoken_words import SpokenWords
from sstream.models.folder import read_model
from sstream.steps import tune
from sstream.steps.score import Score
from tests.support import tones

HERE = sstream.Cluster(0)
SYLLABLES = "ba", "ca", "de", "fe"
LETTERS = {"Latin": "abcdef", "Devanagari": "ाबकदेफ", "Hebrew": "אבכדעפ"}


def write_language(folder, letters):
    """Words have up to three syllables and end in `f`. Those with `fe` before `ca` are never in training."""
    rng, written = np.random.default_rng(0), str.maketrans("abcdef", letters)
    for split, count in (tones.SPLITS | {"transcribed": 60}).items():
        utterances = {}
        while len(utterances) < count:
            words = ["".join(rng.choice(SYLLABLES, rng.integers(1, 4))) + "f" for _ in range(3)]
            if split == "transcribed" and "feca" in "".join(words):
                continue
            words[1] = words[1] if split == "transcribed" else f"feca{rng.choice(SYLLABLES[:3])}f"
            samples = tones.say(words, rng, {word: " ".join(word.upper()) for word in words})
            text = None if split == "untranscribed" else " ".join(words).translate(written)
            utterances[f"{split}{len(utterances):03d}"] = f"{split}-{len(utterances) // 6}", text, samples
        tones.write_directory(folder / split, utterances)
    return folder


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = write_language(tmp_path_factory.mktemp("open"), LETTERS["Latin"])
    return folder, tones.selftrain(
        folder, folder / "out", {"network.width": 64, "train.initial.epochs": 8}, lexicon=None, lm=None
    )


def test_words_in_no_transcript_are_recognised_with_times_and_confidences(run):
    folder, results = run
    assert read_model(folder / "out/models/final").has_subwords
    assert results["cer"]["final"]["test"] <= results["wer"]["final"]["test"] < 33
    layer = sstream.Layer.open(
        sstream.Corpus.open(results["corpora"]["test"]["location"]), results["layers"]["final-test"]
    )
    rows = list(layer.rows("words", "word_starts", "word_ends", "word_confidences"))
    assert sum(word.startswith("feca") for row in rows for word in row["words"]) >= 6
    for row in rows:
        assert len(row["words"]) == len(row["word_confidences"]) and "▁" not in "".join(row["words"])
        assert np.all(np.diff(np.column_stack([row["word_starts"], row["word_ends"]]).ravel()) >= 0)
    assert "test CER" in (folder / "out/report.html").read_text()
    [closed] = sstream.sweep(folder / "out", grid={"vocabulary.units": ["words"], "rounds": [0]}, cluster=HERE)
    assert closed["wer"]["seed"]["test"] >= 33


@pytest.mark.parametrize(("words", "letters", "outcome"), [(9, 10, "kept"), (9, 11, "left out"), (10, 9, "left out")])
def test_decoded_text_must_lower_the_wer_and_not_raise_the_cer(run, monkeypatch, capsys, words, letters, outcome):
    scores = iter([Score(50, 10, 0, 0, 8, 200, 10), Score(50, words, 0, 0, 8, 200, letters)])
    monkeypatch.setattr("sstream.recipe.decoded_text.score_layer", lambda layer: next(scores))
    sstream.sweep(run[0] / "out", grid={"rounds": [1]}, cluster=HERE)
    assert f"from 5.0% to {letters / 2:.1f}% CER, so it is {outcome}" in capsys.readouterr().err


def test_among_scales_with_as_many_word_errors_those_with_the_fewest_wrong_letters_win(run, monkeypatch):
    folder, results = run
    dev = sstream.Layer.open(sstream.Corpus.open(results["corpora"]["dev"]["location"]), results["layers"]["seed-dev"])
    model = read_model(folder / "out/models/seed")
    lattice = decode_lattice(dev.read(dev.corpus.shards[0]).bulky("lattice", 0))
    [(words, letters)] = tune._errors_over_grid(lattice, ["xxxxx"], model, SpokenWords(dev), set(), [model.scales])
    assert letters > 5 > words > 0
    monkeypatch.setattr(tune, "_errors_over_grid", lambda *given: [(1, abs(s.word_penalty - 1)) for s in given[-1]])
    assert tune.tune_scales(dev, model).word_penalty == 1


def paths_of(lattice, scales):
    costs, found = lattice.costs(scales), {lattice.states - 1: [((), 0.0)]}
    for arc in reversed(range(lattice.arcs)):
        onward = [((lattice.word[arc], *words), costs[arc] + cost) for words, cost in found[lattice.target[arc]]]
        found.setdefault(lattice.source[arc], []).extend(onward)
    return found[0]


def test_each_arc_is_one_piece_and_joining_keeps_every_close_path(run, tmp_path):
    folder, _ = run
    corpus, model = sstream.pack(folder / "dev", tmp_path / "dev"), read_model(folder / "out/models/seed")
    layer = sstream.decode(folder / "out/models/seed", corpus, layer="wide", lattice_beam=5, cluster=HERE)
    symbols, scales, alternatives = read_symbols(layer), Scales(0.1, 1.0, 0.7), 0
    for number in range(corpus.shards[0].utterances):
        pieces = decode_lattice(layer.read(corpus.shards[0]).bulky("lattice", number))
        for arc in np.flatnonzero(pieces.word):
            phones = model.hmm.boundaries.started_phone[
                pieces.labels[pieces.first_label[arc] : pieces.first_label[arc + 1]]
            ]
            assert "".join(model.hmm.phones.bases[p] for p in phones if p) == symbols.words[pieces.word[arc]].strip("▁")
        joined, new = symbols.whole_words(pieces, scales)
        before = [(cost, " ".join(join_pieces(symbols.names(words, [])))) for words, cost in paths_of(pieces, scales)]
        after = [(cost, " ".join(symbols.names(words, new))) for words, cost in paths_of(joined, scales)]
        for cost, text in (path for path in before if path[0] < min(before)[0] + 7.9):
            assert any(text == other and abs(cost - own) < 0.01 for own, other in after)
        alternatives += len(before) - 1
    assert alternatives


def test_rescoring_combining_and_new_graphs_work_on_subwords(run, tmp_path):
    folder, _ = run
    model, corpus = folder / "out/models/final", sstream.pack(folder / "test", tmp_path / "test")
    (tmp_path / "text").write_text("".join(f"{each.text}\n" for each in corpus) * 5)
    sstream.train_lm(tmp_path / "text", tmp_path / "pieces.arpa", order=5, subwords=model)
    sstream.train_neural_lm(tmp_path / "text", tmp_path / "pieces.lm", width=16, epochs=1, subwords=model)
    sstream.train_lm(tmp_path / "text", tmp_path / "words.arpa")
    sstream.decode(model, corpus, layer="first", cluster=HERE)
    lms = [tmp_path / "pieces.arpa", tmp_path / "pieces.lm"]
    sstream.rescore(model, corpus, layer="first", lm=lms, out_layer="second", cluster=HERE)
    sstream.combine(corpus, layers=["first", "second"], out_layer="both", cluster=HERE)
    with pytest.raises(sstream.InputError, match="lm --subwords"):
        sstream.rescore(model, corpus, layer="first", lm=tmp_path / "words.arpa", out_layer="third", cluster=HERE)
    (tmp_path / "names").write_text("Fecabaf\nfecadef caf\n")
    options = {
        "closed": {"lm": tmp_path / "words.arpa"},
        "open": {"lm_text": tmp_path / "text", "add_words": tmp_path / "names"},
    }
    for name, given in options.items():
        sstream.make_graph(model, tmp_path / name, **given)
        assert read_model(tmp_path / name).has_subwords == (name == "open")
        sstream.decode(tmp_path / name, corpus, layer=name, cluster=HERE)
    first = sstream.score(corpus, layer="first").wer
    assert all(sstream.score(corpus, layer=name).wer <= first + 6 for name in ("second", "both", "closed", "open"))


@pytest.mark.parametrize(("script", "kind"), [("Devanagari", "lfmmi"), ("Hebrew", "frame")])
def test_other_scripts_and_families_train(tmp_path, script, kind):
    data = write_language(tmp_path, LETTERS[script])
    settings = {"criterion.kind": kind, "search.beam": 9, "search.lattice_beam": 2}
    results = tones.selftrain(data, tmp_path / "out", settings, lexicon=None, lm=None)
    assert read_model(tmp_path / "out/models/final").has_subwords and results["cer"]["final"]["test"] < 10


def test_a_script_without_spaces_trains_and_is_scored_by_characters(tmp_path):
    characters, rng = {"八": "B A", "擦": "C A", "的": "D E", "发": "F A", "大": "D A"}, np.random.default_rng(0)
    for split, count in tones.SPLITS.items():
        sentences = [rng.choice(list(characters), 6).tolist() for _ in range(count)]
        tones.write_directory(
            tmp_path / split,
            {
                f"{split}{n}": (f"{split}-{n // 6}", "".join(s) + "。", tones.say(s, rng, characters))
                for n, s in enumerate(sentences)
            },
        )
    shutil.move(tmp_path / "untranscribed/text", tmp_path / "oracle")
    results = tones.selftrain(tmp_path, tmp_path / "out", lexicon=None, lm=None)
    assert results["errors"]["final"]["test"]["words"] == 6 * 12
    assert results["cer"]["final"]["test"] == results["wer"]["final"]["test"] < 10
    [text] = sstream.transcribe(tmp_path / "out/models/final", tmp_path / "test/0.wav")
    assert len(text) >= 5 and set(text) <= set(characters)
