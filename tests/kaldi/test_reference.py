"""Our answers beside those that Kaldi computed from the same files."""

import gzip
import re

import numpy as np
import pytest

from sstream.kaldi.folder import KaldiFolder
from sstream.kaldi.lattices import read_lattices
from sstream.lattice.lattice import Scales
from sstream.lattice.mbr import mbr_words
from sstream.lattice.paths import best_path
from sstream.lattice.posteriors import frame_posteriors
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


@pytest.mark.parametrize(("name", "decode"), [("best_path.ctm", False), ("mbr.ctm", True)])
def test_mbr_confidences_and_times(reference, model, aligned, name, decode):
    lines = [line.split() for line in (reference / "expected" / name).read_text().splitlines()]
    found = [
        row for lattice in aligned.values() for row in zip(*mbr_words(lattice, Scales(), decode, True), strict=True)
    ]
    for (word, confidence, start, end), line in zip(found, lines, strict=True):
        assert model.words[word] == line[4]
        assert confidence == pytest.approx(float(line[5]), abs=5e-3)
        assert (start / 100, (end - start) / 100) == pytest.approx((float(line[2]), float(line[3])), abs=0.02)


@pytest.mark.parametrize(("name", "scale"), [("frames.post.gz", 1), ("frames_scale0.3.post.gz", 0.3)])
def test_frame_posteriors(reference, model, aligned, name, scale):
    lines = gzip.decompress((reference / "expected" / name).read_bytes()).decode().splitlines()
    for line, lattice in zip(lines, aligned.values(), strict=True):
        ours = frame_posteriors(lattice, Scales(0.1 * scale, scale), model.transitions.pdf).toarray()
        expected = np.zeros_like(ours)
        for frame, entries in enumerate(map(str.split, re.findall(r"\[(.*?)\]", line))):
            expected[frame, list(map(int, entries[::2]))] = list(map(float, entries[1::2]))
        np.testing.assert_allclose(ours, expected, atol=1e-3)
