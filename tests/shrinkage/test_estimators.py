import inspect

import jax
import numpy as np
import pytest

import jaxcorpcor as jc
from jaxcorpcor.io import read_table
from tests.helpers import array, assert_close, assert_correlation, data, reference, tolerance

CASES = reference()["shrinkage"]


def everything(x, y, options):
    """Each function with the options that it takes, in one compiled program."""

    def call(function, *args):
        taken = inspect.signature(function).parameters
        return function(x, *args, **{k: v for k, v in options.items() if k in taken})

    plain = [
        name for name in CASES["wide"]["expected"] if name.endswith("_shrink") and "pow" not in name
    ]
    plain += ["estimate_lambda", "estimate_lambda_var", "wt_scale"]
    return {name: call(getattr(jc, name)) for name in plain} | {
        "powcor_shrink": call(jc.powcor_shrink, 1.23),
        "crossprod_powcor_shrink": call(jc.crossprod_powcor_shrink, y, -0.5),
        "spv": call(jc.shrinkage_fit).spv(),
        **call(jc.wt_moments)._asdict(),
    }


@pytest.mark.parametrize("name", CASES)
def test_equals_r(name, dtype):
    case = CASES[name]
    options = {k: array(case[k]).squeeze() for k in ("w", "lam", "lam_var") if case[k] is not None}
    results = jax.jit(everything)(array(case["x"], dtype), array(case["y"], dtype), options)
    for function, expected in case["expected"].items():
        assert results[function].dtype == dtype
        assert_close(
            np.ravel(results[function]), np.ravel(array(expected)), tolerance(dtype), function
        )
    assert_correlation(results["cor_shrink"])
    assert_correlation(results["pcor_shrink"])


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("name", "lam", "lam_var"),
    [("ecoli", 0.1803627, 0.9113926), ("arth800", 0.1234877, 0.03517107)],
)
def test_real_data_equal_r_and_the_dense_definition(shared, name, lam, lam_var, dtype):
    x = read_table(shared / f"data/{name}.csv").values
    fit = jc.shrinkage_fit(x)
    assert_close([fit.lam, fit.lam_var], [lam, lam_var], 5e-7)
    r = (1 - float(fit.lam)) * np.corrcoef(x.T) + float(fit.lam) * np.eye(x.shape[1])
    values, vectors = np.linalg.eigh(r)
    inverse = np.linalg.inv(r)
    pcor = 2 * np.eye(len(r)) - inverse / np.sqrt(np.outer(np.diag(inverse), np.diag(inverse)))
    x = x.astype(dtype)
    assert_close(jc.cor_shrink(x), r, tolerance(dtype))
    assert_close(jc.pcor_shrink(x), pcor, tolerance(dtype))
    assert_correlation(jc.pcor_shrink(x))
    assert_close(jc.powcor_shrink(x, -0.5), vectors * values**-0.5 @ vectors.T, tolerance(dtype))


def test_protect_equals_corpcor(dtype):
    given = reference("protect_synthetic")
    x, lam, lam_var = array(given["x"], dtype), given["lam"], given["lam_var"]
    for case in given["cases"]:
        protect, cor, cov = case["protect"], array(case["cor"]), array(case["cov"])
        both = {"lam": lam, "lam_var": lam_var, "protect": protect}
        precision = np.linalg.inv(cov)
        for result, expected in (
            (jc.var_shrink(x, lam_var=lam_var, protect=protect), case["var"]),
            (jc.cor_shrink(x, lam=lam, protect=protect), cor),
            (jc.cov_shrink(x, **both), cov),
            (jc.invcor_shrink(x, lam=lam, protect=protect), np.linalg.inv(cor)),
            (jc.invcov_shrink(x, **both), precision),
            (jc.pvar_shrink(x, **both), 1 / np.diag(precision)),
            (jc.pcor_shrink(x, lam=lam, protect=protect), jc.decompose_invcov(precision).pr),
        ):
            assert_close(result, expected, tolerance(dtype))
    assert_close(
        jc.cov_shrink(x, **both | {"protect": 0}), jc.cov_shrink(x, lam=lam, lam_var=lam_var), 1e-6
    )


@pytest.mark.parametrize("shape", [(7, 12), (20, 6)])
class TestProperties:
    def test_offset_and_scale(self, shape, dtype):
        def summary(x):
            fit = jc.shrinkage_fit(x)
            return np.append(fit.cor(), [fit.lam, fit.lam_var])

        x = (np.round(data(*shape) * 64) / 64).astype(dtype)
        for changed in (x + (1e8 if dtype == np.float64 else 1e3), x * 1e-9, x * 1e12):
            assert_close(summary(changed), summary(x), tolerance(dtype))
        changed = x * np.array([[1000] + [1] * (shape[1] - 1)], dtype)
        assert_close(summary(changed)[:-1], summary(x)[:-1], tolerance(dtype))

    def test_algebra(self, shape):
        for seed in range(10):
            rng, x = np.random.default_rng(seed), data(*shape, seed)
            fit, (a, b) = jc.shrinkage_fit(x), rng.uniform(-2, 2, 2)
            assert_close(fit.invcov() @ fit.cov(), np.eye(shape[1]), 1e-11)
            assert_close(fit.power(a) @ fit.power(b), fit.power(a + b), 1e-11)
            rows, columns = rng.permutation(shape[0]), rng.permutation(shape[1])
            permuted = jc.shrinkage_fit(x[rows][:, columns]).cov()
            assert_close(permuted, fit.cov()[np.ix_(columns, columns)], 1e-12)

    def test_weight_zero_equals_dropping_the_row(self, shape):
        x, w = data(*shape), np.arange(1.0, shape[0] + 1)
        padded = np.vstack([np.full((6, shape[1]), [[np.nan], [np.inf], [1e300]] * 2), x])
        padded_w = np.append(np.zeros(6), w)
        for lam in (None, 0):
            expected = jc.invcov_shrink(x, w=w, lam=lam)
            assert_close(jc.invcov_shrink(padded, w=padded_w, lam=lam), expected, 1e-10)
        gradients = jax.grad(lambda x, w: jc.pcor_shrink(x, w=w).sum(), (0, 1))(padded, padded_w)
        for gradient in gradients:
            assert np.isfinite(gradient).all() and not np.any(gradient[:6])


@pytest.mark.parametrize("n", [3, 7, 50])
def test_constant_columns_are_uncorrelated_in_every_power(n, dtype):
    x = np.column_stack([np.full(n, 0.7), np.full(n, 0.3), data(n, 3)]).astype(dtype)
    for result in (jc.cor_shrink(x), jax.jit(jc.cor_shrink)(x), jc.powcor_shrink(x, -0.7, lam=0.2)):
        assert_close(result[:2], np.eye(5)[:2], 1e-6)
    assert jc.estimate_lambda(np.ones_like(x)) == 1


def test_given_intensities_are_clipped():
    x = data(7, 4)
    assert_close(jc.cor_shrink(x, lam=7), np.eye(4), 0)
    assert_close(jc.cor_shrink(x, lam=-1), np.corrcoef(x.T), 1e-12)
