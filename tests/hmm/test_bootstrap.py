import numpy as np
import pytest
import scipy.special
import scipy.stats

from sstream.hmm.align import force_align, transcript_graph
from sstream.hmm.clustering import gather_statistics, grow_tree
from sstream.hmm.flat_start import flat_alignment
from sstream.hmm.gmm import Gmm, Mixture, reestimate
from sstream.hmm.hmm import Hmm
from sstream.hmm.topologies.three_state import ThreeState
from sstream.hmm.transitions import THREE_STATES
from sstream.hmm.viterbi_training import convert_alignment
from tests.support.enumeration import tiny_system


@pytest.fixture(scope="module")
def system():
    lexicon, _, hmm, _ = tiny_system(np.random.default_rng(0), topology=THREE_STATES)
    return lexicon, hmm


def test_mixture_loglikes_match_scipy():
    rng = np.random.default_rng(0)
    mixtures = [
        Mixture(rng.dirichlet([1] * n), rng.normal(size=(n, 4)), rng.uniform(0.5, 2, (n, 4))) for n in (1, 3, 6)
    ]
    features = rng.normal(size=(300, 4)).astype(np.float32)
    expected = [
        scipy.special.logsumexp(scipy.stats.norm.logpdf(features[:, None], m, np.sqrt(v)).sum(axis=2), axis=1, b=w)
        for w, m, v in mixtures
    ]
    assert Gmm.from_mixtures(mixtures).loglikes(features) == pytest.approx(np.transpose(expected), abs=2e-3)
    some = Gmm.from_mixtures(mixtures).some_loglikes(features, np.array([0, 2]))
    assert some[:, [0, 2]] == pytest.approx(np.transpose(expected)[:, [0, 2]], abs=2e-3)


def test_em_finds_two_clusters_and_leaves_an_unseen_pdf_alone():
    rng = np.random.default_rng(0)
    features = np.concatenate([rng.normal(-3, 1, (600, 2)), rng.normal(3, 1, (200, 2))]).astype(np.float32)
    gmm = flat = Gmm.flat(2, features)
    for _ in range(60):
        gmm = reestimate(gmm, features, np.zeros(800, int), 2, rng)
    weights, means, _ = gmm.mixture(0)
    assert sorted(weights) == pytest.approx([0.25, 0.75], abs=0.01)
    assert sorted(means[:, 0]) == pytest.approx([-3, 3], abs=0.2)
    assert np.array_equal(gmm.mixture(1).means, flat.mixture(1).means)


@pytest.mark.parametrize("spoken", ["SIL A_S B_S SIL", "A_S SIL B_B A_E", "A_S B_B A_E SIL"])
def test_alignment_chooses_silences_and_pronunciations(system, spoken):
    lexicon, hmm = system
    phones = np.array([hmm.phones.names.index(name) for name in spoken.split()])
    pdfs = np.repeat(hmm.tree.roots[phones].ravel(), 2)
    labels = force_align(transcript_graph(["a", "ba"], lexicon, hmm), np.where(np.eye(hmm.pdfs)[pdfs], 0.0, -50.0))
    assert hmm.transitions.phone[labels].tolist() == np.repeat(phones, 6).tolist()


def test_a_transcript_too_long_for_its_audio_has_no_alignment(system):
    lexicon, hmm = system
    assert force_align(transcript_graph(["ab"] * 3, lexicon, hmm), np.zeros((17, hmm.pdfs))) is None
    assert flat_alignment(["ab"] * 3, lexicon, hmm, np.zeros(17)) is None


@pytest.mark.parametrize(("before", "after"), [(150, 120), (150, 0), (0, 300)])
def test_the_flat_start_gives_long_quiet_ends_to_silence(system, before, after):
    lexicon, hmm = system
    levels = np.repeat([-2.0, 1.0, -2.0], [before, 90, after]) + np.random.default_rng(0).normal(
        0, 0.1, before + 90 + after
    )
    labels = flat_alignment(["ab"] * 2, lexicon, hmm, levels)
    first, *_, last = np.flatnonzero(hmm.is_speech[labels])
    assert len(labels) == len(levels)
    assert (first, len(labels) - 1 - last) == (before or 18, after or 18)
    assert len(flat_alignment(["ab"] * 16, lexicon, hmm, levels)) == len(levels)  # too many words for the loud part


def test_the_tree_splits_on_the_context_that_changes_the_sound_across_words(system):
    lexicon, mono = system
    rng = np.random.default_rng(0)
    alignments = [flat_alignment(rng.choice(["a", "ab"], 6).tolist(), lexicon, mono, np.zeros(200)) for _ in range(30)]
    labels = np.concatenate(alignments)
    base = np.array(mono.phones.bases)[mono.transitions.phone[labels]]
    starts = np.flatnonzero(mono.transitions.starts_phone[labels])
    previous = base[starts - 1][np.cumsum(mono.transitions.starts_phone[labels]) - 1]
    coloured = (base == "A") & (previous == "B") & (mono.transitions.hmm_state[labels] == 0)
    features = (rng.normal(size=(len(labels), 3)) + 5 * coloured[:, None]).astype(np.float32)

    tree = grow_tree(gather_statistics(features, alignments, mono), mono.phones, mono.pdfs + 1)
    tri = Hmm.from_tree(mono.phones, tree, ThreeState())
    converted = np.concatenate([convert_alignment(alignment, mono, tri) for alignment in alignments])
    [pdf] = set(tri.transitions.pdf[converted][coloured])
    assert pdf not in tri.transitions.pdf[converted][~coloured]
    assert tri.pdfs == mono.pdfs + 1
    for field in "phone", "hmm_state", "is_loop":
        assert np.array_equal(getattr(tri.transitions, field)[converted], getattr(mono.transitions, field)[labels])
