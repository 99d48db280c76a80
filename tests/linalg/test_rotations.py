"""An accelerator's SVD, which calls no library once for each matrix."""

import re

import jax
import numpy as np
import pytest
from scipy import linalg

import jaxcorpcor as jc
from jaxcorpcor._linalg.rotations import svd_by_rotations
from jaxcorpcor._sample import residuals
from tests.helpers import assert_close, counting, data, least_squares_residuals, tolerance
from tests.public_functions import LARGER


def with_spectrum(n, d, seed=0):
    rng = np.random.default_rng(seed)
    u, v = (np.linalg.qr(rng.normal(size=(size, len(d))))[0] for size in (n, len(d)))
    return u * d @ v.T


@pytest.mark.parametrize("shape", [(54, 54), (300, 33)])
def test_it_is_as_accurate_as_lapack_at_any_condition(shape, dtype):
    (n, p), eps = shape, np.finfo(dtype).eps
    spectra = [np.geomspace(1, least, p) for least in (1, 1e-3, 1e-7, 1e-20)]
    ms = [with_spectrum(n, d) for d in (*spectra, spectra[2] * (np.arange(p) < p // 2))]
    ms += [1e-25 * ms[1], 1e25 * ms[1], data(n, p) * np.geomspace(1e-4, 1e4, p), np.ones(shape)]
    ms = np.stack([*ms, np.zeros(shape)]).astype(dtype)
    for m, *parts in zip(ms.astype(float), *jax.jit(jax.vmap(svd_by_rotations))(ms), strict=True):
        (u, d, vt), expected = (np.asarray(part, float) for part in parts), linalg.svdvals(m)
        assert np.abs(d - expected).max() <= 20 * eps * expected[0]
        assert np.linalg.norm(u * d @ vt - m, 2) <= 20 * eps * expected[0]
        assert np.abs(vt @ vt.T - np.eye(p)).max() <= 20 * eps
        assert np.abs(u.T @ u - np.diag(u.any(axis=0))).max() <= 20 * eps


@pytest.mark.parametrize("name", [name for name in LARGER if name.endswith("-54")])
def test_a_batch_lowers_for_a_gpu_without_an_svd_or_a_qr(name):
    case = LARGER[name]
    batch = jax.ShapeDtypeStruct((16, *case.make(0).shape), np.float32)
    traced = jax.jit(jax.vmap(lambda a: case.call(a, 0.3))).trace(batch)
    calls = re.findall(r"custom_call @(\w+)", traced.lower(lowering_platforms=("cuda",)).as_text())
    assert any("syevd" in call for call in calls)
    assert not [call for call in calls if re.search("svd|geqrf|orgqr|householder", call, re.I)]


def test_the_distance_from_a_singular_fit(as_accelerator):
    x, y = data(10, 40), data(90, 40, 1)
    a, b = (jc.shrinkage_fit(v.astype(np.float32), lam=0, lam_var=0) for v in (x, y))
    nuclear = linalg.svdvals((x - x.mean(axis=0)) @ (y - y.mean(axis=0)).T).sum() / (9 * 89) ** 0.5
    expected = np.sum((x.mean(0) - y.mean(0)) ** 2 + x.var(0, ddof=1) + y.var(0, ddof=1))
    for pair in ((a, b), (b, a)):
        assert_close(jc.frechet_distance(*pair), expected - 2 * nuclear, 1e-4)


def test_partial_correlations_of_a_batch_at_any_condition(as_accelerator):
    rows = (400, 60, 20)  # the last is singular
    ms = np.stack([np.corrcoef(data(n, 54).T) for n in rows])
    inverses = np.linalg.pinv(ms, rcond=1e-10)
    scale = np.diagonal(inverses, axis1=1, axis2=2) ** -0.5
    expected = 2 * np.eye(54) - inverses * scale[:, :, None] * scale[:, None, :]
    assert_close(jax.vmap(jc.cor2pcor)(ms), expected, 1e-9)


def test_covariates_that_genes_share_are_decomposed_once(as_accelerator, dtype, monkeypatch):
    calls = []
    monkeypatch.setattr(residuals, "thin_svd", counting(residuals.thin_svd, calls))
    xs = np.stack([data(120, 5, seed, missing=0.5) for seed in range(4)])
    covariates = data(120, 6, 9) * np.geomspace(1e-3, 1e3, 6)
    covariates[:, 4], covariates[:, 5] = np.arange(120) % 2, 2 * covariates[:, 0]
    xs[1, ::2, 0] = np.nan  # on the other rows a covariate is constant
    covariates[0, 1], xs[:, 0] = 1e6, np.nan  # and one is nearly so, beside a row that none has
    xs, covariates = xs.astype(dtype), covariates.astype(dtype)
    fn = jax.jit(jax.vmap(jc.residualize, (0, None)))
    for own in (covariates, np.where(covariates == 1e6, 0, covariates)):
        jax.effects_barrier()
        calls.clear()
        expected = [least_squares_residuals(x.astype(float), [own.astype(float)] * 5) for x in xs]
        assert_close(fn(xs, own), expected, tolerance(dtype), nan=True)
    jax.effects_barrier()
    assert len(calls) <= 1 + 3  # the shared ones, and one round for the column with a constant one
