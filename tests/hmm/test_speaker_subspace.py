import numpy as np
import pytest
import scipy.optimize

from sstream.features.splice import apply_affine, splice
from sstream.hmm.gmm import Gmm, Mixture
from sstream.hmm.speakers.adaptation import Adaptation
from sstream.hmm.speakers.fmllr import estimate_fmllr, fmllr_statistics, prior_statistics, recentred
from sstream.hmm.speakers.subspace import estimate_in_subspace, speaker_directions
from sstream.models.parts import load_adaptation, store_adaptation

SIZE, PDFS = 12, 30
IDENTITY = np.eye(SIZE, SIZE + 1)


def random_gmm(rng):
    shape = 1, SIZE
    mixtures = [Mixture(np.ones(1), rng.normal(0, 0.8, shape), rng.uniform(0.3, 1, shape)) for _ in range(PDFS)]
    return Gmm.from_mixtures(mixtures)


def speech(rng, gmm, transform, frames):
    """Return the features of a speaker whom `transform` normalises, their pdfs, and their statistics."""
    pdfs = rng.integers(PDFS, size=frames)
    clean = rng.normal(gmm.gaussians.means[pdfs], np.sqrt(gmm.gaussians.variances[pdfs]))
    features = np.linalg.solve(transform[:, :-1], (clean - transform[:, -1]).T).T.astype(np.float32)
    return features, pdfs, fmllr_statistics(gmm, features, gmm.posteriors(features, pdfs))


@pytest.mark.parametrize("frames", [1, 40, 2000])
def test_the_estimate_is_the_most_probable_transform_of_the_subspace(frames):
    rng = np.random.default_rng(frames)
    gmm, directions = random_gmm(rng), rng.normal(0, 0.05, (4, SIZE, SIZE + 1))
    features, pdfs, statistics = speech(rng, gmm, IDENTITY + directions[0] - directions[2], frames)

    def cost(c):
        matrix = IDENTITY + np.tensordot(c, directions, 1)
        errors = features @ matrix[:, :-1].T + matrix[:, -1] - gmm.gaussians.means[pdfs]
        loglike = frames * np.linalg.slogdet(matrix[:, :-1])[1] - (errors**2 / gmm.gaussians.variances[pdfs]).sum() / 2
        return c @ c / 2 - 0.3 * loglike

    expected = IDENTITY + np.tensordot(scipy.optimize.minimize(cost, np.zeros(4)).x, directions, 1)
    assert estimate_in_subspace(statistics, directions) == pytest.approx(expected, abs=1e-3)


def test_a_constant_signal_gets_a_finite_transform_that_mirrors_nothing():
    rng = np.random.default_rng(0)
    gmm, features = random_gmm(rng), np.zeros((5000, SIZE), np.float32)
    statistics = fmllr_statistics(gmm, features, gmm.posteriors(features, np.zeros(5000, int)))
    found = estimate_in_subspace(statistics, rng.normal(0, 0.3, (20, SIZE, SIZE + 1)))
    assert np.isfinite(found).all() and np.linalg.det(found[:, :-1]) > 0


def test_a_recentred_prior_alone_gives_its_centre():
    rng = np.random.default_rng(0)
    centre = IDENTITY + rng.normal(0, 0.03, IDENTITY.shape)
    found = estimate_fmllr(recentred(prior_statistics(random_gmm(rng), 300), centre), SIZE)
    assert found == pytest.approx(centre, abs=0.01)


def test_a_shift_direction_is_what_a_wrong_cepstral_mean_does_to_the_features():
    rng = np.random.default_rng(0)
    projection, cepstra = rng.normal(size=(SIZE, 3 * 5 + 1)), rng.normal(size=(7, 5))
    shift = speaker_directions([IDENTITY], projection, 5)[-4]
    moved, still = (apply_affine(projection, splice(x, 1)) for x in (cepstra + np.array([0, 0.3, 0, 0, 0]), cepstra))
    assert apply_affine(shift, still) == pytest.approx(moved - still, abs=1e-4)


def test_half_a_second_is_enough_for_a_speaker_like_the_training_speakers():
    rng = np.random.default_rng(0)
    gmm, ways = random_gmm(rng), rng.normal(0, 0.05, (3, SIZE, SIZE + 1))
    *known, new = (IDENTITY + np.tensordot(rng.normal(size=3), ways, 1) for _ in range(21))
    plain = Adaptation(IDENTITY, gmm, gmm)
    informed = Adaptation(IDENTITY, gmm, gmm, speaker_directions(known, IDENTITY, SIZE))
    informed, plain = (load_adaptation(store_adaptation(each)) for each in (informed, plain))

    def error(adaptation, transform, frames):
        return np.linalg.norm(adaptation.transform(speech(rng, gmm, transform, frames)[2]) - transform)

    assert error(informed, new, 50) < 0.6 * error(plain, new, 50)
    unusual = IDENTITY + rng.normal(0, 0.08, IDENTITY.shape)
    assert error(informed, unusual, 20_000) < 0.2 * np.linalg.norm(unusual - IDENTITY)
    assert informed.transform(0.0) == pytest.approx(IDENTITY, abs=1e-4)
