"""Each confidence against its formula."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
from scipy.special import expit

from sstream.confidence.calibration import FrameCalibration, WordCalibration, word_facts
from sstream.confidence.evidence import Evidence, Truth
from sstream.confidence.logistic import fit_logistic, logit
from sstream.confidence.measures import MEASURES
from sstream.confidence.quality import judge, normalized_cross_entropy, selection_curve
from sstream.hmm.transitions import THREE_STATES
from sstream.lattice.lattice import Scales
from sstream.lattice.paths import best_path
from tests.support.enumeration import lattice_paths, random_lattice, tiny_system


@pytest.fixture(scope="module")
def system():
    return tiny_system(np.random.default_rng(0), topology=THREE_STATES)


def alignment(hmm, *phones):
    """From pairs of a phone's name and the frames of its three states."""
    labels = []
    for name, durations in phones:
        for state, frames in enumerate(durations):
            row = hmm.state_rows(np.array([[hmm.phones.names.index(name)]]), THREE_STATES, state)[0]
            forward = hmm.transitions.first_label[row + 1] - 1
            labels += [forward] + [hmm.transitions.loop[forward]] * (frames - 1)
    return np.array(labels)


@pytest.fixture
def evidence(system):
    hmm = system[2]
    labels = alignment(hmm, ("A_S", (1, 2, 1)), ("SIL", (1, 1, 1)), ("B_S", (3, 1, 1)))
    logposteriors = -np.arange(1.0, 13)
    return Evidence(
        hmm, ["a", "ba"], np.array([0, 7]), np.array([4, 12]), labels, np.array([0.9, 0.5]), logposteriors=logposteriors
    )


@pytest.mark.parametrize(
    ("name", "scores"),
    [
        ("network", [2.5, 10]),
        ("network_sentence", [6.25, 6.25]),
        ("state", [1, 2.5, 2.5, 4, 5, 6, 7, 9, 9, 9, 11, 12]),
        ("phone", [2.5] * 4 + [6] * 3 + [32 / 3] * 5),
    ],
)
def test_confidences_from_the_networks_posteriors(evidence, name, scores):
    assert -np.log(MEASURES[name].compute(evidence)) == pytest.approx(scores)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("oracle_word", [1, 0]),
        ("oracle_sentence", [1 / 3, 1 / 3]),
        ("oracle_phone", [1] * 4 + [1, 1, 1] + [0] * 5),
        ("oracle_state", [1, 0, 1, 1] + [1, 1, 1] + [0] * 5),
    ],
)
def test_oracle_confidences(evidence, name, expected):
    labels = alignment(evidence.hmm, ("A_B", (2, 1, 1)), ("SIL", (1, 1, 1)), ("A_S", (3, 1, 1)))
    found = MEASURES[name].compute(replace(evidence, truth=Truth(["A", "ab", "ab"], labels)))
    assert np.asarray(found, float) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(5))
def test_the_lattice_scale_raises_each_paths_probability_to_its_power(evidence, seed):
    lattice, scales, pdf = (
        random_lattice(np.random.default_rng(seed), labels=40),
        Scales(0.1, 1, 0.5),
        evidence.hmm.transitions.pdf,
    )
    best, paths = best_path(lattice, scales).labels, lattice_paths(lattice)
    shares = np.exp([-path.cost(scales) for path in paths]) ** 0.3
    expected = shares @ [pdf[list(path.labels)] == pdf[best] for path in paths] / shares.sum()
    scaled = replace(evidence, lattice=lattice, labels=best, scales=scales, lattice_scale=0.3)
    assert MEASURES["scaled_frame"].compute(scaled) == pytest.approx(expected, abs=1e-5)


def test_logistic_regression_finds_the_optimum():
    rng = np.random.default_rng(0)
    inputs = np.column_stack([np.ones(300), rng.normal(0, 6, (300, 2))])
    right = rng.random(300) < expit(inputs @ [1, 0.8, -0.3])
    best = scipy.optimize.minimize(
        lambda w: np.logaddexp(0, np.where(right, -1, 1) * (inputs @ w)).sum() + w @ w / 2, np.zeros(3)
    )
    assert fit_logistic(inputs, right) == pytest.approx(best.x, abs=1e-3)


def test_word_calibration_recovers_the_effect_of_each_of_its_four_inputs(system):
    lexicon, lm, _, _ = system
    assert word_facts(["ab"], lexicon, lm)["ab"] == pytest.approx(
        (np.log(2), -lm.unigram_costs()[lm.words.index("ab")])
    )
    rng = np.random.default_rng(0)
    facts = {f"w{n}": (rng.uniform(0, 2), rng.uniform(-9, -2)) for n in range(4000)}
    words = [*rng.choice(list(facts), 20_000), *["w0"] * 2000]
    confidences, own = rng.random(len(words)), np.array([facts[word] for word in words])
    truth = expit(0.5 * logit(confidences) + own @ [0.7, 0.2] - 2 * (np.array(words) == "w0"))
    calibration = WordCalibration.fit(facts, words, confidences, rng.random(len(words)) < truth)
    assert list(calibration.common) == ["w0"]
    assert calibration.weights[1:4] == pytest.approx([0.5, 0.7, 0.2], abs=0.06)
    assert np.abs(calibration(words, confidences) - truth).mean() < 0.01


def test_frame_calibration_falls_back_from_state_to_phone_to_all(system):
    hmm, rng = system[2], np.random.default_rng(0)
    a, b = (hmm.tree.roots[hmm.phones.names.index(name)] for name in ("A_S", "B_S"))
    pdfs = np.repeat([a[0], a[1], b[0]], [100, 99, 99])
    confidences, right = rng.random(298), rng.random(298) < 0.5
    weights, inputs = (
        FrameCalibration.fit(hmm, pdfs, confidences, right).weights,
        np.column_stack([np.ones(298), logit(confidences)]),
    )
    for pdf, frames in (a[0], 100), (a[1], 199), (a[2], 199), (b[0], 298):
        assert weights[pdf] == pytest.approx(fit_logistic(inputs[:frames], right[:frames]))


def test_the_selection_curve_and_normalised_cross_entropy():
    confidences, right = np.array([0.2, 0.9, 0.6, 0.6]), np.array([False, True, True, False])
    assert selection_curve(confidences, right) == pytest.approx([0, 0.25, 1 / 3, 0.5])
    assert judge(confidences, right)["area"] == pytest.approx(13 / 48, abs=1e-4)
    assert normalized_cross_entropy(confidences, right) == pytest.approx(1 + np.log2([0.8, 0.9, 0.6, 0.4]).mean())
    assert normalized_cross_entropy(np.full(4, 0.5), right) == 0
    assert normalized_cross_entropy(confidences, np.ones(4, bool)) is None
