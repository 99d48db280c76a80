"""A model knows its columns, and gives away no training row."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import jaxcorpcor as jc
from jaxcorpcor.sklearn import ShrinkageCovariance, ShrinkageImputer
from tests.helpers import assert_close, count_compilations, data

FITS = {
    "gaussian_fit": lambda x: jc.gaussian_fit(x, target="identity"),
    "shrinkage_fit": jc.shrinkage_fit,
    "gaussian": lambda x: jc.shrinkage_fit(x).gaussian(),
}
over_fits = pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
FRAME = pd.DataFrame(data(8, 20) * np.geomspace(0.1, 10, 20)).add_prefix("gene")


@over_fits
def test_a_table_is_matched_by_label(fit):
    model, turned = pickle.loads(pickle.dumps(fit(FRAME))), FRAME.iloc[:, ::-1]
    x = FRAME.to_numpy()
    for name in ("mahalanobis", "log_prob", "whiten"):
        assert_close(getattr(model, name)(turned), getattr(fit(x), name)(x), 1e-9)
    assert_close(model.solve(turned.iloc[0]), fit(x).solve(x[0]), 1e-9)
    assert_close(jax.jit(lambda m: m)(model).log_prob(turned), model.log_prob(x), 1e-12)
    assert_close(model.log_prob(pd.DataFrame(x)), model.log_prob(x), 0)
    with count_compilations() as compilations:
        fit(FRAME.add_suffix("b")).log_prob(FRAME.add_suffix("b"))
    assert not compilations
    with pytest.raises(ValueError, match="'other' stands in place of 'gene3'"):
        model.log_prob(FRAME.rename(columns={"gene3": "other"}))
    with pytest.raises(ValueError, match="other columns than the fit"):
        jc.kl_divergence(model, fit(turned))


def test_a_marginal_keeps_its_labels():
    g, columns = FITS["gaussian_fit"](FRAME).marginal([5, 2]), ["gene2", "gene5"]
    assert_close(g.log_prob(FRAME[columns]), g.log_prob(FRAME.to_numpy()[:, [5, 2]]), 0)


def shows_a_row(arrays, x):
    """Whether any vector of p values is a row, as it came, centred or standardised."""
    rows = np.vstack([x, x - x.mean(axis=0), (x - x.mean(axis=0)) / x.std(axis=0)])
    arrays = [np.asarray(a) for a in arrays if np.ndim(a) > 1]
    held = [
        a.reshape(-1, x.shape[1]) for v in arrays for a in (v, v.mT) if a.shape[-1] == x.shape[1]
    ]
    assert held
    cosines = rows @ np.vstack(held).T / np.linalg.norm(rows, axis=1)[:, None]
    return np.any(np.abs(cosines) > 0.99 * np.linalg.norm(np.vstack(held), axis=1)[None, :] + 1e-9)


def pickled_arrays(model):
    found = []

    class Listing(pickle.Pickler):
        def persistent_id(self, value):
            found.extend([value] * isinstance(value, np.ndarray | jax.Array))

    Listing(type("Sink", (), {"write": len})()).dump(model)
    return found


@over_fits
def test_no_training_row_leaves_with_a_model(fit):
    x = np.random.default_rng(0).normal(size=(8, 20))
    assert shows_a_row([x[::-1] * 3], x)
    assert not shows_a_row(pickled_arrays(fit(x)), x)
    assert not shows_a_row(fit(x).low_rank(), x)
    assert not shows_a_row(jax.tree.leaves(fit(x)), x)
    assert not shows_a_row(jax.tree.leaves(jax.vmap(fit)(x[None])), x)
    program = jax.make_jaxpr(fit(x).log_prob)(x)
    assert not shows_a_row(program.consts, x)
    # What is held depends on the covariance alone.
    assert_close(fit(x[::-1]).low_rank().factor[:, 1:], fit(x).low_rank().factor[:, 1:], 1e-6)


@pytest.mark.parametrize("model", [ShrinkageCovariance(), ShrinkageImputer()], ids=repr)
def test_nor_with_an_adapter(model):
    x = np.random.default_rng(0).normal(size=(8, 40))
    assert not shows_a_row(pickled_arrays(model.fit(x)), x)


def test_a_gaussian_is_no_tuple():
    xs = data(24, 20).reshape(3, 8, 20)
    batch = jax.vmap(FITS["gaussian_fit"])(xs)
    assert_close([g.mean for g in batch], xs.mean(axis=1), 1e-12)
    for wrong in (lambda g: g * 2, lambda g: g + g, lambda g: list(g[0]), lambda g: len(g[0])):
        with pytest.raises(TypeError):
            wrong(batch)


def frechet(a, b):
    roots = [(lambda t, v: v * np.sqrt(t * (t > 1e-10)))(*np.linalg.eigh(g[1])) for g in (a, b)]
    shared = linalg.svdvals(roots[0].T @ roots[1]).sum()
    return np.sum((a[0] - b[0]) ** 2) + np.trace(a[1] + b[1]) - 2 * shared


def test_frechet_distance_of_wide_fits_and_of_singular_statistics(dtype):
    xs, rtol = (data(10, 40).astype(dtype), 2 * data(7, 40, 1).astype(dtype)), np.finfo(dtype).eps
    pairs = [(x.mean(axis=0), np.cov(x.T)) for x in xs]
    typed = [tuple(v.astype(dtype) for v in pair) for pair in pairs]
    assert_close(jc.frechet_distance(*typed), frechet(*pairs), 3 * rtol**0.5)
    for lams in ((0.3, 0.01), (0, 0.3), (0.3, 0), (0, 0)):
        fits = [jc.shrinkage_fit(x, lam=lam, lam_var=0) for x, lam in zip(xs, lams, strict=True)]
        shrunk = [
            (mean, (1 - lam) * s + lam * np.diag(np.diag(s)))
            for (mean, s), lam in zip(pairs, lams, strict=True)
        ]
        assert_close(jc.frechet_distance(*fits), frechet(*shrunk), max(200 * rtol, 1e-7))
    fits = [FITS["gaussian_fit"](x) for x in xs]
    expected = frechet(*((np.float64(g.mean), np.float64(g.cov())) for g in fits))
    assert_close(jc.frechet_distance(*fits), expected, max(200 * rtol, 1e-10))
    with pytest.raises(ValueError, match="negative eigenvalue"):
        jc.frechet_distance(typed[0], (typed[1][0], -typed[1][1]))
