import numpy as np
import pytest
import scipy.optimize

from sstream.features.splice import apply_affine, compose, splice
from sstream.hmm.flat_start import flat_alignment
from sstream.hmm.gmm import Gmm, Mixture
from sstream.hmm.pronunciations import estimate_pronunciations
from sstream.hmm.speakers.fmllr import estimate_fmllr, estimate_mllt, fmllr_statistics, prior_statistics
from sstream.hmm.speakers.lda import estimate_lda
from sstream.hmm.transitions import THREE_STATES
from sstream.lang.lexicon import Lexicon
from tests.support.enumeration import tiny_system


def sample(rng, frames, gaussians=1):
    """A GMM of 6 pdfs in 3 dimensions, and frames drawn from it with their pdfs."""
    shape = gaussians, 3
    gmm = Gmm.from_mixtures(
        [
            Mixture(np.full(gaussians, 1 / gaussians), rng.normal(0, 2, shape), rng.uniform(0.2, 2, shape))
            for _ in range(6)
        ]
    )
    drawn = rng.integers(6 * gaussians, size=frames)
    return (
        gmm,
        rng.normal(gmm.gaussians.means[drawn], np.sqrt(gmm.gaussians.variances[drawn])).astype(np.float32),
        drawn // gaussians,
    )


def test_gaussian_posteriors():
    gmm, features, pdfs = sample(np.random.default_rng(0), 50, gaussians=3)
    weights, means, variances = gmm.gaussians
    density = weights * np.exp(-0.5 * ((features[:, None] - means) ** 2 / variances + np.log(variances)).sum(axis=2))
    density *= np.arange(18) // 3 == pdfs[:, None]
    expected = 2 * density / density.sum(axis=1, keepdims=True)
    assert gmm.posteriors(features, pdfs, np.full(50, 2)).toarray() == pytest.approx(expected, abs=3e-3)


@pytest.mark.parametrize("seed", range(3))
def test_fmllr_maximises_the_likelihood_and_its_statistics_add(seed):
    rng = np.random.default_rng(seed)
    gmm, clean, pdfs = sample(rng, 2000)
    distortion = np.eye(3, 4) + rng.normal(0, 0.2, (3, 4))
    features = apply_affine(distortion, clean)
    halves = (
        fmllr_statistics(gmm, features[at], gmm.posteriors(features[at], pdfs[at]))
        for at in np.split(np.arange(2000), 2)
    )
    found = estimate_fmllr(sum(halves), 3)

    def cost(flat):
        matrix = flat.reshape(3, 4)
        errors = features @ matrix[:, :3].T + matrix[:, 3] - gmm.gaussians.means[pdfs]
        return 0.5 * (errors**2 / gmm.gaussians.variances[pdfs]).sum() / 2000 - np.linalg.slogdet(matrix[:, :3])[1]

    assert found.ravel() == pytest.approx(scipy.optimize.minimize(cost, np.eye(3, 4).ravel()).x, abs=1e-3)
    assert compose(found, distortion) == pytest.approx(np.eye(3, 4), abs=0.12)


def test_the_prior_alone_gives_the_identity():
    gmm, _, _ = sample(np.random.default_rng(0), 1, gaussians=2)
    assert estimate_fmllr(prior_statistics(gmm, 200), 3) == pytest.approx(np.eye(3, 4), abs=1e-4)


def test_mllt_removes_a_correlation_that_all_gaussians_share():
    rng = np.random.default_rng(0)
    gmm, clean, pdfs = sample(rng, 20_000)
    mixing = np.column_stack([np.eye(3) + rng.normal(0, 0.4, (3, 3)), np.zeros(3)])
    features, gmm = apply_affine(mixing, clean), gmm.transformed(mixing)
    residuals = features - gmm.gaussians.means[pdfs]
    turn = estimate_mllt(gmm, features, gmm.posteriors(features, pdfs))
    before, after = (np.abs(np.corrcoef(x.T) - np.eye(3)).max() for x in (residuals, residuals @ turn.T))
    assert before > 0.3 > 0.1 > after


def test_lda_keeps_the_direction_that_tells_classes_apart():
    rng = np.random.default_rng(0)
    labels = rng.integers(2, size=4000)
    features = rng.normal(0, [10, 1, 0.5], (4000, 3)) + labels[:, None] * [1, 0, 3] + 7
    matrix = estimate_lda(zip(np.split(features, 4), np.split(labels, 4), strict=True), 3, 1)
    projected = apply_affine(matrix, features)[:, 0]
    assert np.abs(matrix[0, :3]) == pytest.approx([0, 0, 2], abs=0.06)
    assert (projected.mean(), projected[labels == 0].var()) == pytest.approx((0, 1), abs=0.06)


def test_splicing_repeats_the_edges():
    assert splice(np.array([[1], [2], [3]]), 1).tolist() == [[1, 1, 2], [1, 2, 3], [2, 3, 3]]


def test_pronunciation_probabilities_follow_the_counts():
    lexicon, _, hmm, _ = tiny_system(np.random.default_rng(0), topology=THREE_STATES)
    other = Lexicon(lexicon.entries | {"ba": lexicon.entries["ba"][::-1]})
    said = [(["BA", "a", "ba", "unknown", "ba"], lexicon), (["ba"], other)]
    found = estimate_pronunciations(
        lexicon, hmm, [(words, flat_alignment(words, own, hmm, np.zeros(99))) for words, own in said]
    )
    assert [(p.phones, p.probability) for p in found.entries["ba"]] == [(("B", "A"), 1), (("B",), 0.5)]
    assert found.entries["ab"] == lexicon.entries["ab"]
