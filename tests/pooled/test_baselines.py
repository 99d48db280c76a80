"""The benchmarks' own yardsticks."""

import numpy as np
from scipy import stats

from benchmarks.flash import flash_complete
from benchmarks.validation import gain, split, squared_error
from tests.helpers import genes


def test_flash_finds_a_low_rank_matrix_and_nothing_in_noise():
    rng = np.random.default_rng(0)
    signal, noise = rng.normal(size=(200, 2)) @ rng.normal(size=(2, 30)), rng.normal(size=(200, 30))
    seen = rng.random(signal.shape) < 0.7
    error = flash_complete((signal + noise / 2) * seen, seen) - signal
    # A least-squares fit of rank 2 would leave about 0.25 · 2 · 230 / 4200 = 0.027.
    assert np.mean(error[~seen] ** 2) < 0.04
    assert np.mean(flash_complete(noise * seen, seen) ** 2) < 0.01


def test_held_out_scores_equal_those_against_the_truth():
    xs, truth = genes("normal", donors=2000)
    _, a, b = split(xs, 0)
    assert abs(squared_error(truth, a, b)) < 0.002
    assert abs(squared_error(truth + 0.2, a, b) - 0.04) < 0.003
    z = xs[0, np.argmax(np.isfinite(xs[0]).sum(axis=1))]
    seen = np.isfinite(z)
    joint = stats.multivariate_normal.logpdf(z[seen], cov=truth[0][np.ix_(seen, seen)])
    assert np.isclose(gain(truth[:1], z[None, None]), joint - stats.norm.logpdf(z[seen]).sum())
