import inspect
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcorpcor as jc
from jaxcorpcor._shrinkage.em import blocks as em_blocks
from jaxcorpcor._shrinkage.em import solver as em_solver
from jaxcorpcor._shrinkage.em.observed import deviance, given_many
from jaxcorpcor.io import read_table
from tests.helpers import assert_close, assert_correlation, assert_gradient, by_dense_algebra, data

TAKE_MISSING = [
    name
    for name, fn in vars(jc).items()
    if inspect.isfunction(fn) and "missing" in inspect.signature(fn).parameters
]


def slow_em(x, lam):
    """Textbook EM on standardised columns, pulled towards the documented target in the M step."""
    center, sd = np.nanmean(x, axis=0), np.nanstd(x, axis=0)
    z = (x - center) / sd
    mean, cov = np.zeros(z.shape[1]), np.eye(z.shape[1])
    seen, zeroed = (~np.isnan(z)).astype(float), np.nan_to_num(z)
    off = 1 - cov
    average = np.clip(np.sum(off * (zeroed.T @ zeroed)) / np.sum(off * (seen.T @ seen)), 0, 0.9)
    target = cov + off * average * np.sqrt(np.outer(1 - seen.mean(axis=0), 1 - seen.mean(axis=0)))
    assert average > 0.05
    for _ in range(300):
        filled, uncertainty = z.copy(), np.zeros_like(cov)
        for row in filled:
            gone = np.isnan(row)
            slopes = np.linalg.solve(cov[~gone][:, ~gone], cov[~gone][:, gone]).T
            row[gone] = mean[gone] + slopes @ (row[~gone] - mean[~gone])
            uncertainty[np.ix_(gone, gone)] += cov[gone][:, gone] - slopes @ cov[~gone][:, gone]
        mean = filled.mean(axis=0)
        cov = (1 - lam) * (np.cov(filled.T, bias=True) + uncertainty / len(z)) + lam * target
    counts = np.sum(~np.isnan(x), axis=0)
    scale = sd * np.sqrt(counts / (counts - 1))
    return center + sd * mean, cov * np.outer(scale, scale)


def test_equals_textbook_em(dtype):
    x = data(70, 13, missing=0.4) + data(70, 1, seed=1)
    mean, cov = slow_em(x, 0.15)
    fit = jc.shrinkage_fit(x.astype(dtype), lam=0.15, lam_var=0, missing="em")
    assert fit.converged and 0 < fit.steps < 100
    assert_close(fit.cov(), cov, 1e-7 if dtype == np.float64 else 1e-4)
    assert_close(fit.mean, mean, 1e-7 if dtype == np.float64 else 1e-4)


@pytest.mark.parametrize(("shape", "lam"), [((20, 6), None), ((6, 9), 0.0)])
def test_with_nothing_missing_it_is_the_default(shape, lam):
    x, w = data(*shape), np.arange(shape[0])
    x[:, 2] = 0.7
    em, default = (
        jc.shrinkage_fit(x, w=w, lam=lam, lam_var=None, missing=m) for m in ("em", "error")
    )
    assert em.steps == 0
    for read in (lambda f: [f.lam, f.lam_var], lambda f: f.mean, jc.ShrinkageFit.invcov):
        assert_close(read(em), read(default), 1e-10)


def test_empty_rows_and_columns_and_offsets_change_nothing_else():
    x = data(30, 5, missing=0.3)
    padded = np.pad(x + 1e6, ((2, 0), (0, 3)), constant_values=np.nan)
    padded[5, 5], padded[4:, 6] = 3.0, 0.7
    fit, plain = jc.shrinkage_fit(padded, missing="em"), jc.shrinkage_fit(x, missing="em")
    assert_correlation(fit.cor())
    assert_close(fit.cor()[:5, :5], plain.cor(), 1e-7)
    assert_close(fit.cor()[5:], np.eye(8)[5:], 0)
    assert np.isnan(fit.mean[7]) and np.isfinite(fit.var).all()
    assert_close(jc.shrinkage_fit(np.nan * padded, missing="em").cor(), np.eye(8), 0)


def test_gradient_in_the_weights_and_the_intensity():
    x = data(30, 5, missing=0.3)
    x[:, 4] = np.nan

    def pcor(x, w, lam):
        return jc.pcor_shrink(x, w=w, lam=lam, missing="em")

    gradient, *_ = assert_gradient(pcor, x, np.linspace(1, 2, 30), 0.2, rtol=1e-4, step=1e-4)
    assert not np.any(np.asarray(gradient)[np.isnan(x)])


@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.exhaustive
def test_beats_corshrink_on_factor_truths_and_on_held_out_donors(shared):
    x = read_table(shared / "data/gtex_plin1.csv").values
    genes = jc.simulate.gtex_genes(jax.random.key(5), 64, mask=~np.isnan(x))

    def distances(gene):
        estimates = (
            jc.cor_shrink(gene.x, missing="em"),
            jc.corshrink_data(gene.x, se="normal", min_eigenvalue=0).cor,
        )
        return [jc.correlation_matrix_distance(cor, gene.cor) for cor in estimates]

    em, corshrink = jc.batched(distances, genes)
    assert np.median(em) < 0.8 * np.median(corshrink)
    held = np.arange(len(x)) % 5 == 0
    train = np.where(held[:, None], np.nan, x)
    fit = jc.shrinkage_fit(train, missing="em")
    z = (x[held] - np.nanmean(train, axis=0)) / np.nanstd(train, axis=0, ddof=1)
    independent = -np.nansum(z**2 + np.log(2 * np.pi * np.nanvar(train, axis=0, ddof=1))) / 2
    assert fit.log_prob(x[held], missing="marginalize").sum() > independent


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.slow
def test_one_or_two_columns(p, dtype):
    x = data(30, p).astype(dtype)
    assert_close(jc.cov_shrink(x, missing="em"), jc.cov_shrink(x, lam_var=0), 1e-5)
    x[:9, -1] = np.nan
    fit = jc.shrinkage_fit(x, lam=0, missing="em")
    # Where only the last column has gaps, its mean is that of a regression on the others.
    design = np.column_stack([np.ones(30), x[:, :-1]])
    assert_close(fit.mean[-1], np.mean(design @ np.linalg.lstsq(design[9:], x[9:, -1])[0]), 1e-4)


def test_under_vmap_a_dataset_takes_only_its_own_steps(monkeypatch):
    calls, objective = [], em_solver._objective

    def counted(params, problem):
        jax.debug.callback(lambda _: calls.append(1), params[0, 0])
        return objective(params, problem)

    monkeypatch.setattr(em_solver, "_objective", counted)
    xs = np.stack([data(31, 5, seed, missing) for seed, missing in enumerate((0, 0, 0, 0.6))])
    steps = jax.vmap(lambda x: jc.shrinkage_fit(x, lam=0.1, missing="em").steps)(xs)
    jax.effects_barrier()
    assert steps[3] > 10 and len(calls) == (steps + 1).sum()


@pytest.mark.parametrize("p", [32, pytest.param(136, marks=pytest.mark.slow)])
def test_rows_that_share_their_missing_cells_share_an_inverse(p, monkeypatch, request):
    if p == 32:  # a CPU shares only larger blocks
        request.getfixturevalue("as_accelerator")
    inverted, invert, sweep = [], em_blocks.spd_inverse, em_blocks.invert_packed

    def counted(m):
        jax.debug.callback(lambda _: inverted.append(1), m[0, 0])
        return invert(m)

    def swept(blocks, *rest):
        jax.debug.callback(lambda: inverted.extend([1] * blocks.shape[1]))
        return sweep(blocks, *rest)

    monkeypatch.setattr(em_blocks, "spd_inverse", counted)
    monkeypatch.setattr(em_blocks, "invert_packed", swept)
    x, cov, mean = data(128, p), np.corrcoef(data(3 * p, p, 1).T), np.zeros(p)
    x[::2, : p // 2 - 1], x[1::2, p // 2 - 1 :] = np.nan, np.nan
    seen, precision, w = ~np.isnan(x), np.linalg.inv(cov), np.arange(128.0)

    @jax.jit
    def both(x, seen):
        rows = em_blocks.group_rows(x, seen, jnp.asarray(w))
        value = deviance(jnp.asarray(mean), cov, precision, np.linalg.slogdet(cov)[1], rows)[0]
        return value, given_many(jnp.asarray(cov), x, seen)

    value, (filled, var) = both(x, seen)
    jax.effects_barrier()
    assert 0 < len(inverted) <= 2 * len(x) / 16
    rows, sd, density = map(
        np.array, zip(*(by_dense_algebra(mean, cov, r) for r in x), strict=True)
    )
    assert_close(value, w @ (-2 * density - seen.sum(axis=1) * np.log(2 * np.pi)), 1e-10)
    assert_close(np.asarray(filled)[~seen], rows[~seen], 1e-9)
    assert_close(np.asarray(var)[~seen], sd[~seen] ** 2, 1e-9)


class Held(Exception):
    pass


@pytest.mark.parametrize("name", TAKE_MISSING)
def test_a_direct_fit_by_em_holds_blas_to_one_thread(name):
    fn, x = getattr(jc, name), data(8, 3)
    given = {"x": x, "y": x.T, "alpha": 0.5}
    arguments = {k: v for k, v in given.items() if k in inspect.signature(fn).parameters}
    with mock.patch("jaxcorpcor._core.compiled.single_threaded_blas", side_effect=Held):
        with pytest.raises(Held):
            fn(**arguments, missing="em")
        with pytest.raises(ValueError, match="missing"):
            fn(**arguments, missing="other")
