import jax
import numpy as np
import pytest

import jaxcorpcor as jc
from tests.helpers import assert_close, assert_correlation


def test_genes_are_shaped_and_missing_like_gtex():
    genes = jc.simulate.gtex_genes(jax.random.key(0), 3)
    seen = ~np.isnan(genes.x)
    assert genes.x.shape == (3, 544, 53) and (seen == seen[0]).all()
    assert 0.27 < seen.mean() < 0.33
    assert seen[0].sum(axis=0).min() < 15 and seen[0].sum(axis=0).max() > 350
    assert np.any(jc.pair_counts(genes.x[0]) == 0)
    for cor in genes.cor:
        assert_correlation(cor)
        assert np.linalg.eigvalsh(cor)[0] > 0


def test_genes_have_the_returned_correlations():
    genes = jc.simulate.gtex_genes(jax.random.key(1), 1, mask=np.ones((40_000, 8), bool))
    assert_close(np.corrcoef(genes.x[0].T), genes.cor[0], 0.02)


@pytest.mark.parametrize("name", ["hub", "toeplitz", "banded_precision"])
def test_the_structures_of_the_paper(name):
    gap = np.abs(np.subtract.outer(np.arange(20), np.arange(20)))
    cov = {
        "hub": np.kron(np.eye(2), np.full((10, 10), 0.7)) + 0.3 * np.eye(20),
        "toeplitz": np.maximum(1 - 0.1 * gap, 0),
        "banded_precision": np.linalg.inv(np.eye(20) - 0.5 * (gap == 1)),
    }[name]
    expected = cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
    assert_close(jc.simulate.correlation_structure(name, 20), expected, 1e-12)
    x = jc.simulate.multivariate_normal(jax.random.key(0), expected, 40_000)
    assert_close(np.cov(x.T), expected, 0.03)
