import jax
import numpy as np
import pytest
from scipy import linalg

import jaxcorpcor as jc
from tests.helpers import array, assert_close, assert_gradient, data, reference, tolerance

R = {name: array(value) for name, value in reference()["matrices"].items()}

CALLS = {
    "cor2pcor": lambda m: jc.cor2pcor(m["spd"]),
    "cor2pcor_singular": lambda m: jc.cor2pcor(m["singular"], tol=1e-5),
    "pcor2cor": lambda m: jc.pcor2cor(m["cor2pcor"]),
    "cov2cor": lambda m: jc.cov2cor(m["spd"]),
    "pseudoinverse_wide": lambda m: jc.pseudoinverse(m["wide"]),
    "pseudoinverse_tall": lambda m: jc.pseudoinverse(m["tall"]),
    "pseudoinverse_singular": lambda m: jc.pseudoinverse(m["singular"]),
    "pseudoinverse_tol": lambda m: jc.pseudoinverse(m["wide"], tol=5),
    "mpower": lambda m: jc.mpower(m["spd"], 1.234),
    "mpower_cube": lambda m: jc.mpower(m["indefinite"], 3),
    "mpower_pseudo": lambda m: jc.mpower(m["singular"], -0.5, pseudo=True),
    "make_positive_definite": lambda m: jc.make_positive_definite(m["indefinite"], tol=0.01),
    "svd_d": lambda m: jc.fast_svd(m["wide"]).d,
    "rank_condition": lambda m: np.array(jc.rank_condition(m["tall"])),
    "pr": lambda m: jc.decompose_invcov(m["spd"]).pr,
    "pv": lambda m: jc.decompose_invcov(m["spd"]).pv,
    "r": lambda m: jc.decompose_cov(m["spd"]).r,
    "v": lambda m: jc.decompose_cov(m["spd"]).v,
    "rebuild_cov": lambda m: jc.rebuild_cov(m["r"], [1, 2, 3, 4, 5]),
    "rebuild_invcov": lambda m: jc.rebuild_invcov(m["r"], [1, 2, 3, 4, 5]),
    "sm2vec": lambda m: jc.sm2vec(m["spd"]),
    "sm2vec_diag": lambda m: jc.sm2vec(m["spd"], diag=True),
    "sm_index": lambda m: jc.sm_index(m["spd"]) + 1,
    "sm_index_diag": lambda m: jc.sm_index(m["spd"], diag=True) + 1,
    "vec2sm": lambda m: jc.vec2sm(np.arange(1, 7), order=[2, 0, 1, 5, 3, 4]),
    "vec2sm_diag": lambda m: jc.vec2sm(np.arange(1, 7), diag=True),
    "wt_var": lambda m: jc.wt_var(m["tall"][:, 0], w=np.arange(12, 0, -1))[None],
    "wt_scale_uncentered": lambda m: jc.wt_scale(m["tall"], w=np.arange(12, 0, -1), center=False),
    "wt_scale_unscaled": lambda m: jc.wt_scale(m["tall"], w=np.arange(12, 0, -1), scale=False),
}


@pytest.mark.parametrize("name", CALLS)
def test_equals_r(name, dtype):
    assert_close(
        CALLS[name]({k: v.astype(dtype) for k, v in R.items()}),
        R[name],
        tolerance(dtype),
        nan=name == "vec2sm",
    )


def test_svd_vectors_equal_r_up_to_sign_and_are_zero_past_the_rank():
    svd = jc.fast_svd(R["wide"])
    assert_close(np.abs(svd.u), np.abs(R["svd_u"]), 1e-10)
    assert_close(np.abs(svd.v), np.abs(R["svd_v"]), 1e-10)
    d, u, v, rank = jc.fast_svd(R["singular"], tol=1e-10)
    assert rank == 5 and not np.any(d[5:]) and not np.any(u[:, 5:]) and not np.any(v[:, 5:])
    assert_close(u @ np.diag(d) @ v.T, R["singular"], 1e-12)


def test_hilbert_matrices():
    small, large = (1 / (1 + np.add.outer(np.arange(n), np.arange(n))) for n in (8, 15))
    assert [jc.is_positive_definite(m) for m in (small, large)] == R["hilbert_definite"].tolist()
    assert jc.rank_condition(large).rank == R["hilbert_15_rank"][0]
    assert jc.is_positive_definite(jc.make_positive_definite(large))
    assert jc.is_positive_definite(small, method="chol")
    assert not jc.is_positive_definite(R["indefinite"], method="chol")


def test_partial_correlations_do_not_depend_on_units(dtype):
    units = 10.0 ** np.array([-6, 0, 0, 3, 6])
    assert_close(
        jc.cor2pcor((R["spd"] * np.outer(units, units)).astype(dtype)),
        R["cor2pcor"],
        tolerance(dtype),
    )


def test_powers_that_do_not_exist_are_refused():
    with pytest.raises(ValueError, match="pseudo=True"):
        jc.mpower(np.ones((2, 2)), -1)
    with pytest.raises(ValueError, match="negative eigenvalue"):
        jc.mpower(R["indefinite"], 0.5)
    with pytest.raises(ValueError, match="each of 0 to 2"):
        jc.vec2sm([1, 2, 3], order=[1, 2, 3])


def test_gradient_of_the_inverse_square_root_at_the_identity(dtype):
    def total(m):
        return jc.mpower(m, -0.5).sum()

    for gradient in (jax.grad(total), jax.jit(jax.grad(total))):
        assert_close(gradient(np.eye(4, dtype=dtype)), np.full((4, 4), -0.5), tolerance(dtype))


@pytest.mark.parametrize(
    "fn",
    [
        lambda m: jc.mpower(m, 0.7),
        jc.pseudoinverse,
        jc.cor2pcor,
        lambda m: jc.make_positive_definite(m, tol=1.0),
        lambda m: jc.nearest_correlation(m).cor,
    ],
)
def test_gradients_at_the_identity(fn):
    assert_gradient(fn, np.eye(4), forward=True)


@pytest.mark.parametrize(
    "fn",
    [
        jc.pseudoinverse,
        lambda m: jc.mpower(m, -0.5, pseudo=True, tol=1e-9),
        lambda m: jc.mpower(m, 0.5, tol=1e-9),
        lambda m: jc.mpower(m, 1, tol=1e-9),
    ],
)
def test_gradients_of_a_singular_matrix(fn):
    assert_gradient(lambda x: fn(x.T @ x), data(3, 7))


def test_second_derivatives_are_refused_where_they_are_not_offered():
    with pytest.raises(NotImplementedError, match="no derivative of so high an order"):
        jax.hessian(lambda m: jc.make_positive_definite(m).sum())(np.eye(2))


def test_the_logarithm_and_the_exponential_equal_scipys(dtype):
    m = np.cov(np.random.default_rng(0).normal(size=(5, 9)))
    assert_close(jc.mlog(m.astype(dtype)), linalg.logm(m), tolerance(dtype))
    assert_close(jc.mexp((m - 1).astype(dtype)), linalg.expm(m - 1), tolerance(dtype))
    with pytest.raises(ValueError, match="no logarithm"):
        jc.mlog((m - 1).astype(dtype))


def test_they_have_derivatives_at_repeated_eigenvalues(dtype):
    change = np.cov(np.random.default_rng(0).normal(size=(5, 9))).astype(dtype)
    for fn, size, slope in ((jc.mlog, 2, 1 / 2), (jc.mexp, 0, 1), (jc.mexp, -3, np.exp(-3))):
        near = size * np.eye(5, dtype=dtype) + np.finfo(dtype).eps * change
        assert_close(jax.jvp(fn, (near,), (change,))[1], slope * change, tolerance(dtype))
