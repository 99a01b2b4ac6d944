"""Our answers beside those that Kaldi computed from the same files."""

import gzip
import re

import numpy as np
import pytest
import torch

import sstream
from sstream.criteria.sequence import SequenceLosses
from sstream.hmm.clustering import frame_windows
from sstream.kaldi.folder import KaldiFolder
from sstream.kaldi.lattices import encode_binary, read_lattices
from sstream.kaldi.tables import read_alignments, read_matrices
from sstream.kaldi.transition_model import format_transitions, read_transitions
from sstream.lang.ngrams.arpa import read_arpa
from sstream.lattice.lattice import Lattice, Scales
from sstream.lattice.oracle import depth, oracle_errors
from sstream.lattice.paths import best_path
from sstream.lattice.posteriors import frame_posteriors
from sstream.lattice.rescore import WordScorer, replace_lm
from sstream.lattice.word_lattice import word_lattice


@pytest.fixture(scope="module")
def model(reference):
    return KaldiFolder(reference / "model")


@pytest.fixture(scope="module")
def lattices(reference, model):
    found = dict(read_lattices(reference / "lattices.ark", model.transitions.labels, len(model.words)))
    assert len(found) == 12
    return found


@pytest.fixture(scope="module")
def aligned(lattices, model):
    return {key: word_lattice(lattice, model.boundaries, Scales(), np.inf)[0] for key, lattice in lattices.items()}


def table(path):
    return {key: rest for key, *rest in map(str.split, path.read_text().splitlines())}


def test_best_paths(reference, model, lattices, aligned):
    words, labels = (table(reference / "expected" / f"best_path.{kind}") for kind in ("text", "transition_ids"))
    for key, lattice in [*lattices.items(), *aligned.items()]:
        path = best_path(lattice, Scales())
        assert [model.words[word] for word in path.word if word] == words[key]
        assert list(map(str, path.labels)) == labels[key]


def assert_same_ctm(lines, path):
    for ours, kaldis in zip(map(str.split, lines), map(str.split, path.read_text().splitlines()), strict=True):
        assert (ours[0], ours[4]) == (kaldis[0], kaldis[4])
        assert float(ours[5]) == pytest.approx(float(kaldis[5]), abs=5e-3)
        assert list(map(float, ours[2:4])) == pytest.approx(list(map(float, kaldis[2:4])), abs=0.02)


@pytest.mark.parametrize("archive", ["lattices.ark", "lattices.txt.gz"])
@pytest.mark.parametrize(("name", "mbr"), [("best_path.ctm", False), ("mbr.ctm", True)])
def test_mbr_confidences_and_times(reference, archive, name, mbr):
    assert_same_ctm(
        sstream.lattice_ctm(reference / "model", reference / archive, mbr=mbr), reference / "expected" / name
    )


def test_rescored_ctm(shared, reference, model, lattices, tmp_path):
    old = WordScorer.for_words(read_arpa(shared / "data/an4/lang/lm.arpa"), model.words, as_in_graph=True)
    new = WordScorer.for_words(read_arpa(reference / "model/rescore.arpa"), model.words)
    entries = [encode_binary(key, replace_lm(lattice, old, new, 10**6)) for key, lattice in lattices.items()]
    (tmp_path / "rescored.ark").write_bytes(b"".join(entries))
    assert_same_ctm(
        sstream.lattice_ctm(reference / "model", tmp_path / "rescored.ark"), reference / "expected/rescored.ctm"
    )


def test_oracle_errors_and_depth(reference, model, lattices):
    texts, errors, depths = map(
        table, (reference / n for n in ("text", "expected/oracle_errors.txt", "expected/depth.txt"))
    )
    for key, lattice in lattices.items():
        words = np.array([model.words.index(word) if word in model.words else -1 for word in texts[key]])
        assert oracle_errors(lattice, words) == int(errors[key][0])
        assert depth(lattice) == pytest.approx(float(depths[key][0]), abs=1e-4)


def test_our_search_finds_the_same_best_paths_and_no_worse_lattices(reference, model, lattices, tmp_path):
    sstream.lattice_decode(
        reference / "model", reference / "loglikes.ark", tmp_path / "ours.ark", beam=15, lattice_beam=7
    )
    ours = dict(read_lattices(tmp_path / "ours.ark", model.transitions.labels, len(model.words)))
    texts, errors = table(reference / "text"), table(reference / "expected/oracle_errors.txt")
    assert ours.keys() == lattices.keys()
    for key, lattice in lattices.items():
        found, expected = best_path(ours[key], Scales()), best_path(lattice, Scales())
        assert np.array_equal(found.labels, expected.labels)
        assert np.array_equal(found.word[found.word > 0], expected.word[expected.word > 0])
        assert found.costs(Scales()).sum() == pytest.approx(expected.costs(Scales()).sum(), abs=0.01)
        words = np.array([model.words.index(word) if word in model.words else -1 for word in texts[key]])
        assert oracle_errors(ours[key], words) <= int(errors[key][0])


def test_transition_model_tree_and_alignments(reference, model):
    text = reference / "expected/transition_model.txt"
    assert format_transitions(read_transitions(text)).split() == text.read_text().split()
    assert format_transitions(model.transitions).split() == text.read_text().split()
    pdfs = table(reference / "expected/alignments.pdf_ids")
    alignments = dict(read_alignments(reference / "alignments.ark", model.transitions.labels))
    assert alignments.keys() == pdfs.keys()
    for key, labels in alignments.items():
        assert list(map(str, model.transitions.pdf[labels])) == pdfs[key]
        from_tree = model.hmm.tree.pdfs(frame_windows(labels, model.hmm), model.transitions.hmm_state[labels])
        assert list(map(str, from_tree)) == pdfs[key]


def test_a_kaldi_system_is_imported_and_trained_from(shared, reference, tmp_path):
    here, lang, kaldi = sstream.Cluster(0), shared / "data/an4/lang", tmp_path / "kaldi"
    corpus = sstream.pack(shared / "data/an4/test", tmp_path / "corpus")
    sstream.import_kaldi_model(reference / "model", kaldi, lexicon=lang / "lexicon.txt", lm=lang / "lm.arpa")
    with pytest.raises(sstream.InputError, match="sstream train"):
        sstream.decode(kaldi, corpus, layer="too soon", cluster=here)
    decoded = sstream.import_kaldi_layer(kaldi, corpus, layer="decoded", lattices=reference / "lattices.txt.gz")
    sstream.import_kaldi_layer(kaldi, corpus, layer="aligned", alignments=reference / "alignments.ark")
    assert {row["id"]: row["words"] for row in decoded.rows() if row["status"] == "ok"} == table(
        reference / "expected/best_path.text"
    )

    lm = reference / "model/rescore.arpa"
    rescored = sstream.rescore(kaldi, corpus, layer="decoded", lm=lm, out_layer="rescored", cluster=here)
    expected = [line.split()[4] for line in (reference / "expected/rescored.ctm").read_text().splitlines()]
    assert [word for row in rescored.rows("words") for word in row["words"] or ()] == expected

    settings = {"selection.top_percent": 70, "network.width": 64, "train.initial.epochs": 15}
    settings |= {"train.initial.batch_frames": 128}
    data = [(corpus, "aligned"), (corpus, "decoded")]
    assert sstream.train_model(kaldi, data, out=tmp_path / "ours", dev=corpus, overrides=settings, cluster=here) < 75
    aligned = sstream.align(tmp_path / "ours", corpus, layer="realigned", cluster=here)
    assert sum(row["status"] == "ok" for row in aligned.rows("status")) > 120


@pytest.mark.parametrize(("name", "scale"), [("frames.post.gz", 1), ("frames_scale0.3.post.gz", 0.3)])
def test_frame_posteriors(reference, model, aligned, name, scale):
    found = [
        frame_posteriors(lattice, Scales(0.1 * scale, scale), model.transitions.pdf).toarray()
        for lattice in aligned.values()
    ]
    assert_same_posteriors(found, reference / "expected" / name, 1e-3)


def assert_same_posteriors(found, path, tolerance):
    for line, ours in zip(gzip.decompress(path.read_bytes()).decode().splitlines(), found, strict=True):
        expected = np.zeros_like(ours)
        for frame, entries in enumerate(map(str.split, re.findall(r"\[(.*?)\]", line))):
            expected[frame, list(map(int, entries[::2]))] = list(map(float, entries[1::2]))
        np.testing.assert_allclose(ours, expected, atol=tolerance)


@pytest.mark.parametrize("name", ["boosted", "smbr", "mpe"])
def test_sequence_statistics(reference, model, lattices, name):
    losses, found = SequenceLosses(model.hmm, 0.1, one_silence_class=True), []
    alignments = dict(read_alignments(reference / "alignments.ark", model.transitions.labels))
    for key, matrix in read_matrices(reference / "loglikes.ark"):
        loglikes, labels, zero = (
            torch.tensor(matrix, dtype=torch.float64, requires_grad=True),
            alignments[key],
            np.zeros(1, np.int32),
        )
        arguments = (
            loglikes,
            lattices[key],
            Lattice(zero, zero + 1, zero, zero, zero, np.array([0, len(labels)]), labels),
        )
        loss = losses.mmi(*arguments, boost=0.5) if name == "boosted" else getattr(losses, name)(*arguments)
        slope = torch.autograd.grad(loss, loglikes)[0].numpy() / 0.1
        found.append(slope + np.eye(model.hmm.pdfs)[model.transitions.pdf[labels]] if name == "boosted" else -slope)
    assert_same_posteriors(found, reference / "expected" / f"{name}.post.gz", 1e-3)
