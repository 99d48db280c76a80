"""What the mathematics says of every public function, over one table, from fixed seeds."""

import inspect
import re

import jax
import numpy as np
import pytest

import jaxcorpcor as jc
from tests.helpers import assert_close
from tests.public_functions import CASES, LOWERED_ONLY
from tests.sweeps.symmetries import (
    BESIDE_CONSTANT,
    BESIDE_EMPTY,
    KEEP_GAPS,
    SMALLEST,
    SYMMETRIES,
    first,
)

ALL = CASES | LOWERED_ONLY
SEEDS = range(3)


def case(name):
    """The slowest to compile are made of parts that have their own cases, so CI leaves them out."""
    repeats = name in LOWERED_ONLY and name.startswith(("corshrink", "learn_pool-"))
    return pytest.param(name, marks=[pytest.mark.exhaustive] * repeats)


def test_the_tables_hold_every_case():
    assert set(SYMMETRIES) == set(SMALLEST) == set(ALL)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.exhaustive
def test_the_smallest_shapes(name):
    """The smallest is run, and the next two are traced."""
    make, call = ALL[name].make, SMALLEST[name].call or ALL[name].call
    shape, a = SMALLEST[name].shape, make(0)
    for extra in (1, 2):
        grown = jax.ShapeDtypeStruct(SMALLEST[name].grown(extra), a.dtype)
        jax.eval_shape(call, grown, 0.3)
    small = np.nan_to_num(a[tuple(map(slice, shape))], nan=0.5)
    assert small.shape == shape
    result = call(small, 0.3)
    assert np.all(getattr(result, "converged", True))
    assert np.isfinite(SYMMETRIES[name].read(result)).all()


@pytest.mark.parametrize("name", [case(n) for n in ALL if SYMMETRIES[n].units is not None])
@pytest.mark.parametrize(
    "dtype", ["float64", pytest.param("float32", marks=pytest.mark.exhaustive)]
)
def test_units_change_results_only_as_they_must(name, dtype):
    rule = SYMMETRIES[name]
    call = rule.call or ALL[name].call
    for seed in SEEDS:
        a = ALL[name].make(seed)
        factors = 10 ** np.random.default_rng(seed).permutation(np.linspace(-3, 5, a.shape[-1]))
        plain = rule.read(call(a.astype(dtype), 0.3))
        scaled = rule.read(call(rule.rescaled(a, factors).astype(dtype), 0.3))
        tolerance = 1e-6 if dtype == "float64" else 2e-4
        assert_close(
            rule.unscaled(np.asarray(scaled, float), factors),
            plain,
            tolerance,
            nan=name in KEEP_GAPS,
        )


@pytest.mark.parametrize("name", [case(n) for n in ALL if SYMMETRIES[n].axes is not None])
def test_permuting_rows_and_columns_permutes_the_result(name):
    rule = SYMMETRIES[name]
    call = rule.call or ALL[name].call
    for seed in SEEDS:
        a, rng = ALL[name].make(seed), np.random.default_rng(seed)
        orders = {
            k: rng.permutation(n) for k, n in zip(rule.given, a.shape, strict=True) if k != "-"
        }

        def permuted(value, letters, orders=orders):
            for axis, letter in enumerate(letters):
                value = np.take(value, orders[letter], axis) if letter in orders else value
            return value

        before, after = (rule.read(call(v, 0.3)) for v in (a, permuted(a, rule.given)))
        assert_close(
            after, permuted(np.asarray(before, float), rule.axes), 1e-6, nan=name in KEEP_GAPS
        )


@pytest.mark.parametrize("check", ["cor2pcor", "cov2cor", "mpower", "graphical_lasso"])
def test_units_change_no_verdict(check, dtype):
    call = CASES[check].call
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        factors = 10 ** rng.permutation(np.linspace(-3, 5, 5))
        m = (CASES["cov2cor"].make(seed) * np.outer(factors, factors)).astype(dtype)
        call(m, 0.3)
        assert jc.is_positive_definite(m) and not jc.is_positive_definite(
            1.5 * m - np.diag(np.diag(m)) * 1.4
        )
        i, j = rng.choice(5, 2, replace=False)
        m[i, j] += 0.01 * np.sqrt(m[i, i]) * np.sqrt(m[j, j])
        with pytest.raises(ValueError, match="not symmetric"):
            call(m, 0.3)


@pytest.mark.parametrize(
    ("name", "value"),
    [(name, 0.7) for name in BESIDE_CONSTANT | BESIDE_EMPTY]
    + [(name, np.nan) for name in BESIDE_EMPTY],
)
@pytest.mark.exhaustive
def test_a_constant_or_empty_column_changes_nothing_about_the_others(name, value):
    call = (BESIDE_CONSTANT | BESIDE_EMPTY)[name]
    for seed in SEEDS:
        a = ALL[name].make(seed)
        alone = np.asarray(first(call(a, 0.3)))
        beside = first(call(np.pad(a, ((0, 0), (0, 2)), constant_values=value), 0.3))
        assert_close(
            np.asarray(beside)[tuple(map(slice, alone.shape))], alone, 1e-5, nan=name in KEEP_GAPS
        )


def correlations(fn):
    return lambda a: jc.cov2cor(first(fn(a)))


# With default options. Each is something that a change of units would leave alone, if anything did.
UNITLESS = {
    "var_shrink": lambda a: jc.var_shrink(a) / a.var(axis=0),
    "pvar_shrink": lambda a: jc.pvar_shrink(a) / a.var(axis=0),
    "cov_shrink": lambda a: np.diag(jc.cov_shrink(a)) / a.var(axis=0),
    "invcov_shrink": lambda a: np.diag(jc.invcov_shrink(a)) * a.var(axis=0),
    "shrinkage_fit": lambda a: jc.shrinkage_fit(a).var / a.var(axis=0),
    "estimate_lambda_var": jc.estimate_lambda_var,
    "shrinkage_lda": lambda a: jc.shrinkage_lda(a, np.arange(len(a)) % 2, classes=2).cat,
    "shrinkage_regression": lambda a: (
        jc.shrinkage_regression(a, a[:, 0] / a[0, 0], lam_var=None).coef * a.std(axis=0)
    ),
    "graphical_lasso": correlations(lambda a: jc.graphical_lasso(np.cov(a.T), 0.3)),
    "pdsce": correlations(lambda a: jc.pdsce(np.cov(a.T), 0.3)),
    **{
        name: correlations(getattr(jc, name))
        for name in (
            "ledoit_wolf",
            "oas",
            "target_shrinkage",
            "nonlinear_shrinkage",
            "gaussian_fit",
        )
    },
    **{name: getattr(jc, name) for name in ("cor", "estimate_lambda", "wt_scale")},
}


@pytest.mark.parametrize("name", UNITLESS)
def test_a_docstring_says_that_units_matter_exactly_if_they_do(name):
    a = CASES["oas"].make(0)
    plain, scaled = (np.asarray(UNITLESS[name](v)) for v in (a, a * 2.0 ** np.arange(a.shape[1])))
    change = np.max(np.abs(scaled - plain)) / np.max(np.abs(plain))
    says_so = re.search(r"depends\s+on\s+the\s+units", inspect.getdoc(getattr(jc, name)))
    assert change > 1e-2 if says_so else change < 1e-8
