"""Stored results open whole, and new ones name nothing private."""

import inspect
import pickle
import pickletools

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import jaxcorpcor as jc
from tests.helpers import ROOT, assert_close, dense_power, finish, start_python

RELEASED = ROOT / "tests/reference/results.pickle"


def names_in(pickled):
    return {arg for _, arg, _ in pickletools.genops(pickled) if isinstance(arg, str)}


@pytest.mark.parametrize("again", [False, True], ids=["as released", "pickled anew"])
def test_results_open_whole(again):
    x, results, fields = pickle.loads(RELEASED.read_bytes())
    if again:
        pickled = pickle.dumps(results)
        ours = {name for name in names_in(pickled) if name.startswith(("jaxcorpcor", "_Label"))}
        public = {f"jaxcorpcor.{module}" for module in ("io", "labeled", "simulate", "sklearn")}
        assert ours == {"jaxcorpcor", *public}
        results = pickle.loads(pickled)
    for key, result in results.items():
        assert fields[key] and repr(result)
        for name, value in fields[key].items():
            np.testing.assert_allclose(getattr(result, name), value, 1e-12, err_msg=key)

    for key, table in (("fit", x), ("wide fit", x.T), ("labeled fit", x)):
        fit = results[key]
        lam, sd = float(fit.lam), np.sqrt(np.asarray(fit.var))
        cov = ((1 - lam) * np.corrcoef(table.T) + lam * np.eye(len(sd))) * np.outer(sd, sd)
        assert_close(fit.cov(), cov, 1e-12)
        density = multivariate_normal(table.mean(axis=0), cov).logpdf(table)
        assert_close(fit.log_prob(table), density, 1e-10)
    assert list(results["labeled fit"].pcor().columns) == list("abcd")
    assert_close(results["sklearn"].score(x), density.mean(), 1e-10)
    matrix = results["matrix"]
    shrunk = jc.corshrink_matrix(
        matrix.empirical, matrix.n, se="normal", min_eigenvalue=0, prior=matrix.prior
    )
    assert_close(shrunk.cor, matrix.cor, 1e-8)


def test_fits_of_release_0_3_open_whole():
    xs, fits = pickle.loads(RELEASED.with_name("fits.pickle").read_bytes())
    for (n, eps), batch in fits.items():
        x, fit = xs[1, :n], pickle.loads(pickle.dumps(batch))[1]
        s = np.cov(x.T) + (eps or 0) * np.eye(x.shape[1])
        sd = np.sqrt(np.diag(s))
        cor = 0.7 * s / np.outer(*[np.where(sd > 0, sd, 1)] * 2)
        np.fill_diagonal(cor, 1)
        sd = np.sqrt((sd**2 + np.median(sd**2)) / 2)
        density = multivariate_normal(x.mean(axis=0), cor * np.outer(sd, sd)).logpdf(xs[0])
        assert_close(fit.gaussian().log_prob(xs[0]), density, 1e-10)
        assert_close(fit.power(-0.5), dense_power(cor, -0.5), 1e-10)


def test_a_pool_of_release_0_4_opens_whole_and_gives_nearly_what_it_gave():
    xs, pool, fields, cor = pickle.loads(RELEASED.with_name("pool.pickle").read_bytes())
    for name, value in fields.items():
        np.testing.assert_array_equal(getattr(pool, name), value)
    result = jc.pooled_cor(xs, pool=jc.Pool(**fields))
    assert np.abs(result.cor - cor).max() < 0.06 and np.all(np.abs(result.cor - cor) <= result.sd)


def test_a_moved_class_is_found_before_anything_is_imported():
    assert "jaxcorpcor._sparse.linear" in names_in(RELEASED.read_bytes())
    script = (
        r"import pickle; print(pickle.loads(b'cjaxcorpcor._sparse.linear\nLinearShrinkage\n.'))"
    )
    assert "jaxcorpcor.LinearShrinkage" in finish(start_python("-c", script))


def test_every_result_class_is_exported_under_its_own_name():
    functions = filter(inspect.isfunction, (getattr(jc, name) for name in jc.__all__))
    returned = {inspect.signature(fn).return_annotation for fn in functions}
    classes = {c for c in returned if getattr(c, "__module__", "").startswith("jaxcorpcor.")}
    assert all(not isinstance(c, type) for c in classes), classes
    for cls in filter(inspect.isclass, (getattr(jc, name) for name in jc.__all__)):
        assert cls.__module__ == "jaxcorpcor" and pickle.loads(pickle.dumps(cls)) is cls


@pytest.mark.parametrize("again", [False, True], ids=["as released", "pickled anew"])
def test_models_of_release_0_4_give_what_they_gave(again):
    x, calls, gave = pickle.loads(RELEASED.with_name("models.pickle").read_bytes())
    calls = pickle.loads(pickle.dumps(calls)) if again else calls
    for (model, name, rows), expected in zip(calls, gave, strict=True):
        assert_close(np.array(getattr(model, name)(rows)), expected, 1e-9, repr(model))
    assert_close(
        calls[6][0].partial_fit(2 * x).covariance_, jc.cov_shrink(np.vstack([x, 2 * x])), 1e-9
    )
