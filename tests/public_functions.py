"""The one table of public functions that the contracts are tested over.

Each entry calls a function on an array `a`, made from a seed, and on a number `t` near 0.3.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcorpcor as jc
from tests.helpers import data


class Case(NamedTuple):
    make: Callable
    call: Callable
    finite_only: bool = True  # whether infinity in `a` is a bad value
    rtol: float = 1e-5
    halved: tuple | None = None  # a shape that two devices can share, if not the even one below

    def even(self, seed):
        a = self.make(seed)
        shape = self.halved or [size - size % 2 for size in a.shape]
        return a[tuple(map(slice, shape))]


def wide(seed):
    return data(6, 9, seed)


def tall(seed):
    return data(14, 5, seed)


def gappy(seed):
    return data(24, 6, seed, missing=0.3)


def series(make):
    """Each row is mixed with the two before it."""
    return lambda seed: (a := make(seed)) + np.nan_to_num(np.roll(a, 1, 0) + np.roll(a, 2, 0))


def serial(name, **options):
    return lambda a, t: getattr(jc, name)(a, dependence="serial", **options)


def spd(seed):
    return np.cov(tall(seed).T)


def correlation(seed):
    return np.corrcoef(tall(seed).T)


def indefinite(seed):
    return 1.5 * correlation(seed) - 0.5 * np.eye(5) - 0.6 * np.eye(5)[::-1] * (1 - np.eye(5))


def network(seed):
    x = np.random.default_rng(seed).normal(size=(12, 21))
    x[:, :6] += 2 * x[:, 6:12]
    return np.corrcoef(x.T)


def values(seed):
    return np.tanh(np.random.default_rng(seed).normal(0.2, 0.5, 15))


def stack(seed):
    return np.stack([np.corrcoef(data(9, 3, 10 * seed + i).T) for i in range(8)])


def weights(a):
    return np.arange(1, len(a) + 1)


def key():
    return jax.random.key(0)


def method(name, *make_arguments):
    def call(a, t):
        fit = jc.shrinkage_fit(a, lam_var=t)
        return getattr(fit, name)(*(make(a, t) for make in make_arguments))

    return Case(wide, call)


def normal(a, t):
    return jc.gaussian_fit(a, target="diagonal", lam=t)


def number(a, t):
    return t


def column(a, t):
    return a[0]


def rows(a, t):
    return 2 * a[:2]


def pairwise(function, method):
    return Case(gappy, lambda a, t: getattr(jc, function)(a, use="pairwise", method=method))


def with_gaps(a, t):
    return jnp.where(np.arange(a.shape[1])[None, :] % np.array([[2], [3]]) == 0, jnp.nan, 2 * a[:2])


def running(a, t=1):
    state = jc.running_init(a.shape[1], dtype=jnp.result_type(a, 0.0))
    return jc.running_update(jc.running_update(state, a[:2]), a[2:], w=weights(a[2:]), decay=t)


def fitted_prior(a, t):
    return jc.corshrink_vector(a, se=t, prior="normal").prior


def permuted(method):
    return Case(gappy, lambda a, t: jc.corshrink_data(a, se="permutation", method=method, mode=t))


def datasets(seed):
    return np.stack([data(24, 4, 10 * seed + i, missing=0.2) for i in range(6)])


def pooled(a, t):
    target = np.where(np.eye(4), 1, 0.2)
    weights = np.full(10, 0.1), np.full(85, 1 / 85)
    return jc.pooled_cor(a, pool=jc.Pool(target, target / 10, 0.2, *weights))


CASES = {
    "var_shrink": Case(wide, lambda a, t: jc.var_shrink(a, w=weights(a))),
    "cor_shrink": Case(wide, lambda a, t: jc.cor_shrink(a, lam=t)),
    "cov_shrink": Case(tall, lambda a, t: jc.cov_shrink(a, w=weights(a))),
    "cov_shrink-protect": Case(tall, lambda a, t: jc.cov_shrink(a, protect=t)),
    "invcor_shrink": Case(tall, lambda a, t: jc.invcor_shrink(a, lam=t)),
    "invcov_shrink": Case(wide, lambda a, t: jc.invcov_shrink(a, lam_var=t)),
    "pcor_shrink": Case(wide, lambda a, t: jc.pcor_shrink(a)),
    "pvar_shrink": Case(tall, lambda a, t: jc.pvar_shrink(a, protect=t)),
    "powcor_shrink": Case(tall, lambda a, t: jc.powcor_shrink(a, t)),
    "crossprod_powcor_shrink": Case(wide, lambda a, t: jc.crossprod_powcor_shrink(a, a[0], t)),
    "estimate_lambda": Case(wide, lambda a, t: jc.estimate_lambda(a)),
    "estimate_lambda_var": Case(tall, lambda a, t: jc.estimate_lambda_var(a)),
    "shrinkage_fit": Case(wide, lambda a, t: jc.shrinkage_fit(a, lam=t)),
    "shrinkage_fit-em": Case(gappy, lambda a, t: jc.shrinkage_fit(a, missing="em"), rtol=1e-4),
    "shrinkage_fit-power": method("power", number),
    "shrinkage_fit-spv": method("spv"),
    "shrinkage_fit-solve": method("solve", column),
    "shrinkage_fit-logdet": method("logdet"),
    "shrinkage_fit-whiten": method("whiten", rows),
    "shrinkage_fit-mahalanobis": method("mahalanobis", rows),
    "shrinkage_fit-log_prob": method("log_prob", rows),
    "shrinkage_fit-sample": method("sample", lambda a, t: key(), lambda a, t: 3),
    "shrinkage_fit-unwhiten": method("unwhiten", rows),
    "shrinkage_fit-condition": method("condition", with_gaps),
    "shrinkage_fit-marginalize": Case(
        wide, lambda a, t: jc.shrinkage_fit(a).log_prob(with_gaps(a, t), missing="marginalize")
    ),
    "shrinkage_fit-entropy": method("entropy"),
    "shrinkage_fit-low_rank": Case(tall, lambda a, t: jc.shrinkage_fit(a).low_rank()),
    "shrinkage_fit-eps": Case(wide, lambda a, t: jc.shrinkage_fit(a, eps=t).whiten(rows(a, t))),
    "cor_shrink-likelihood": Case(wide, lambda a, t: jc.cor_shrink(a, lam="likelihood")),
    "invcor_shrink-likelihood": Case(
        tall, lambda a, t: jc.invcor_shrink(a, lam="likelihood", w=weights(a))
    ),
    "cov_shrink-serial": Case(
        series(lambda seed: data(30, 5, seed)),
        lambda a, t: jc.cov_shrink(a, w=weights(a), dependence="serial"),
    ),
    "cor_shrink-blocks": Case(
        series(lambda seed: data(20, 24, seed)), serial("cor_shrink", lam="likelihood")
    ),
    "pcor_shrink-dependence": Case(
        tall, lambda a, t: jc.pcor_shrink(a, lam="likelihood", dependence=1 + t)
    ),
    "condition": Case(spd, lambda a, t: jc.condition(a, with_gaps(a, t), mean=a[0])),
    "kl_divergence": Case(
        wide, lambda a, t: jc.kl_divergence(jc.shrinkage_fit(a), jc.shrinkage_fit(a[2:], lam=t))
    ),
    "gaussian_fit": Case(wide, lambda a, t: jc.gaussian_fit(a, target="identity", lam=t, eps=t)),
    "gaussian_fit-whiten": Case(wide, lambda a, t: normal(a, t).whiten(rows(a, t))),
    "gaussian_fit-unwhiten": Case(tall, lambda a, t: normal(a, t).unwhiten(rows(a, t))),
    "gaussian_fit-log_prob": Case(
        tall,
        lambda a, t: jc.gaussian_fit(
            a, target=np.eye(a.shape[1]) + 1, lam=t, w=weights(a)
        ).log_prob(a),
    ),
    "gaussian_fit-solve": Case(
        wide, lambda a, t: normal(a, t).add_diagonal(t).marginal(slice(None, None, -1)).solve(a[0])
    ),
    "gaussian": Case(spd, lambda a, t: jc.gaussian(a, mean=a[0]).whiten(a)),
    "frechet_distance": Case(
        wide, lambda a, t: jc.frechet_distance(normal(a, t), jc.shrinkage_fit(2 * a).gaussian())
    ),
    "running_update": Case(tall, running),
    "running_merge": Case(tall, lambda a, t: jc.running_merge(running(a[:6]), running(a[6:], t))),
    "running_fit": Case(tall, lambda a, t: jc.running_fit(running(a), eps=t)),
    "wt_var": Case(values, lambda a, t: jc.wt_var(a, w=weights(a))),
    "wt_moments": Case(tall, lambda a, t: jc.wt_moments(a, w=weights(a))),
    "wt_scale": Case(tall, lambda a, t: jc.wt_scale(a, w=weights(a))),
    "cor2pcor": Case(spd, lambda a, t: jc.cor2pcor(a)),
    "pcor2cor": Case(lambda seed: np.eye(5) + spd(seed) / 200, lambda a, t: jc.pcor2cor(a)),
    "pseudoinverse": Case(wide, lambda a, t: jc.pseudoinverse(a, tol=t)),
    "mpower": Case(spd, lambda a, t: jc.mpower(a, t)),
    "mlog": Case(spd, lambda a, t: jc.mlog(a)),
    "mexp": Case(correlation, lambda a, t: jc.mexp(a)),
    "fast_svd": Case(wide, lambda a, t: jax.tree.map(jnp.abs, jc.fast_svd(a)[:3])),
    "rank_condition": Case(tall, lambda a, t: jc.rank_condition(a, tol=t)),
    "is_positive_definite": Case(spd, lambda a, t: jc.is_positive_definite(a, tol=t / 100)),
    "make_positive_definite": Case(indefinite, lambda a, t: jc.make_positive_definite(a, tol=t)),
    "rebuild_cov": Case(correlation, lambda a, t: jc.rebuild_cov(a, a[0] * a[0])),
    "rebuild_invcov": Case(correlation, lambda a, t: jc.rebuild_invcov(a, a[0] + 2)),
    "decompose_cov": Case(spd, lambda a, t: jc.decompose_cov(a)),
    "decompose_invcov": Case(spd, lambda a, t: jc.decompose_invcov(a)),
    "sm2vec": Case(spd, lambda a, t: jc.sm2vec(a), finite_only=False),
    "sm_index": Case(spd, lambda a, t: jc.sm_index(a), finite_only=False),
    "vec2sm": Case(values, lambda a, t: jc.vec2sm(a, diag=True), finite_only=False, halved=(10,)),
    "cor": Case(tall, lambda a, t: jc.cor(a[:, :2], a[:, 2:])),
    "cor-pairwise": pairwise("cor", "pearson"),
    "cor-spearman": pairwise("cor", "spearman"),
    "cor-kendall": pairwise("cor", "kendall"),
    "cov": Case(gappy, lambda a, t: jc.cov(a[:, :2], a[:, 2:], use="pairwise")),
    "var": Case(gappy, lambda a, t: jc.var(a[:, :3], na_rm=True), halved=(24, 2)),
    "cov2cor": Case(spd, lambda a, t: jc.cov2cor(a)),
    "pair_counts": Case(gappy, lambda a, t: jc.pair_counts(a)),
    "pair_counts-serial": Case(series(gappy), serial("pair_counts")),
    "pad_rows": Case(tall, lambda a, t: jc.pad_rows([a, a[:4]]).x, finite_only=False),
    "cosine_similarity": Case(wide, lambda a, t: jc.cosine_similarity(a)),
    "rank_inverse_normal": Case(gappy, lambda a, t: jc.rank_inverse_normal(a, offset=t)),
    "residualize": Case(gappy, lambda a, t: jc.residualize(a[:, 2:], a[:, np.array([0, 1, 1])])),
    "bootstrap_se": Case(tall, lambda a, t: jc.bootstrap_se(key(), jc.cor, a, clip=t + 0.6)),
    "nearest_correlation": Case(
        indefinite, lambda a, t: jc.nearest_correlation(a, min_eigenvalue=t)
    ),
    "nearest_correlation-weights": Case(
        indefinite, lambda a, t: jc.nearest_correlation(a, weights=a * a + t), rtol=1e-4
    ),
    "corshrink_data": Case(
        gappy, lambda a, t: jc.corshrink_data(a, se="normal", min_eigenvalue=t), rtol=1e-4
    ),
    "corshrink_data-permutation": permuted("pearson"),
    # One bad dataset must not spoil the rest, which tests/pooled checks.
    "pooled_cor": Case(datasets, pooled, finite_only=False, rtol=1e-3),
    "corshrink_matrix": Case(
        correlation, lambda a, t: jc.corshrink_matrix(a, se=t, prior="normal")
    ),
    "corshrink_vector": Case(
        values, lambda a, t: jc.corshrink_vector(a, 20, mode=t, prior="positive")
    ),
    "corshrink_vector-cdf": Case(values, lambda a, t: fitted_prior(a, t).cdf(a)),
    "corshrink_across": Case(stack, lambda a, t: jc.corshrink_across(a, se=t, prior="normal")),
    "ledoit_wolf": Case(tall, lambda a, t: jc.ledoit_wolf(a)),
    "oas": Case(tall, lambda a, t: jc.oas(a)),
    "ledoit_wolf-w": Case(wide, lambda a, t: jc.ledoit_wolf(a, w=weights(a))),
    "target_shrinkage": Case(tall, lambda a, t: jc.target_shrinkage(a)),
    "target_shrinkage-factor": Case(wide, lambda a, t: jc.target_shrinkage(a, target="factor")),
    "nonlinear_shrinkage": Case(tall, lambda a, t: jc.nonlinear_shrinkage(a)),
    "nonlinear_shrinkage-wide": Case(wide, lambda a, t: jc.nonlinear_shrinkage(a)),
    "edge_test": Case(network, lambda a, t: jc.edge_test(a), rtol=1e-3),
    "cor_test": Case(tall, lambda a, t: jc.cor_test(a, dependence=1 + t, level=1 - t)),
    "shrinkage_lda": Case(wide, lambda a, t: jc.shrinkage_lda(a, np.arange(len(a)) < 2, classes=2)),
    "shrinkage_regression": Case(
        wide, lambda a, t: jc.shrinkage_regression(a[:, 1:], a[:, 0]), halved=(6, 9)
    ),
    "shrinkage_cca": Case(wide, lambda a, t: jc.shrinkage_cca(a[:, 2:], a[:, :2])),
    "threshold_cor": Case(correlation, lambda a, t: jc.threshold_cor(a, t)),
    "graphical_lasso": Case(spd, lambda a, t: jc.graphical_lasso(a, t), rtol=1e-4),
    "pdsce": Case(indefinite, lambda a, t: jc.pdsce(a, t / 10), rtol=1e-4),
    "cross_validate_penalty": Case(
        tall, lambda a, t: jc.cross_validate_penalty(jc.threshold_cor, a, [0.1, t])
    ),
    "correlation_matrix_distance": Case(spd, lambda a, t: jc.correlation_matrix_distance(a, a * a)),
}

# Too slow to compile under every transformation. Their values and gradients have their own tests.
LOWERED_ONLY = {
    "gaussian_fit-learned": Case(wide, lambda a, t: jc.gaussian_fit(a).log_prob(2 * a)),
    "gaussian_fit-identity": Case(
        wide, lambda a, t: jc.gaussian_fit(a, target="identity").mahalanobis(2 * a)
    ),
    "gaussian_fit-distance": Case(
        tall, lambda a, t: jc.gaussian_fit(a, distance=1 - np.eye(a.shape[1])).log_prob(2 * a)
    ),
    "corshrink_data-permutation-spearman": permuted("spearman"),
    "corshrink_data-permutation-kendall": permuted("kendall"),
    # These rows are worth so few that the usual penalty would leave nothing but zeros to compare.
    "corshrink_data-serial": Case(series(gappy), serial("corshrink_data", null_weight=1)),
    "gaussian_fit-serial": Case(series(tall), serial("gaussian_fit")),
    "cor_test-two": Case(gappy, lambda a, t: jc.cor_test(a[:, :2], a[:, 2:])),
    "compare_cor": Case(gappy, lambda a, t: jc.compare_cor(a, np.arange(len(a)) % 2)),
    "strongest_pairs": Case(gappy, lambda a, t: jc.strongest_pairs(a, count=4)),
    "outlier_weights": Case(gappy, lambda a, t: jc.outlier_weights(a**3)),
    "learn_pool-serial": Case(datasets, serial("learn_pool")),
    "learn_pool": Case(datasets, lambda a, t: jc.learn_pool(a)),
    "corshrink_data-labels": Case(
        gappy,
        lambda a, t: jc.corshrink_data(
            a,
            null_weight=1,
            dependence=np.arange(len(a)) // 3,
            covariates=jnp.cos(jnp.arange(len(a), dtype=a.dtype)),
            method="spearman",
        ),
    ),
    "corshrink_vector-mode": Case(
        values, lambda a, t: jc.corshrink_vector(a, se=t, mode="estimate")
    ),
    "corshrink_vector-nonparametric": Case(
        values, lambda a, t: jc.corshrink_vector(a, se=t, prior="nonparametric")
    ),
}


def hard_inputs(a):
    """The same in unequal units, with ties, with a repeated column and with a constant one."""
    if a.ndim == 1:
        return [a.round(1), np.full_like(a, a[0])]
    p = a.shape[-1]
    units, copy = np.geomspace(1e-3, 1e3, p), np.minimum(np.arange(p), p - 2)
    if a.shape[-2] == p:
        varies = np.arange(p) > 0
        return [
            a * np.outer(units, units),
            a[..., copy, :][..., copy],
            a * np.outer(varies, varies),
        ]
    return [a * units, a.round(), a[..., copy], np.where(np.arange(p) > 0, a, 0.7 + 0 * a)]


def columns_54(rows):
    return lambda seed: data(rows, 54, seed)


def whitened_in_units(a, t):
    units = np.geomspace(1e-6, 1e6, len(a), dtype=a.dtype)[np.argsort(np.cos(np.arange(len(a))))]
    return jc.gaussian(a * np.outer(units, units)).whiten(a * units[None, :])


def in_batches(seed):
    """Three patterns of missing cells, one of them flipped; then rows that each have their own."""
    a = data(1024, 32, seed)
    a[:256, :14], a[256:512, 9:], a[512:768, 20:] = np.nan, np.nan, np.nan
    a[768:] = data(256, 32, seed, missing=0.5)
    return a


def correlations_54(seed):
    return np.corrcoef(data(150, 54, seed).T)


def halves(a):
    return (jc.gaussian_fit(v, target="diagonal", lam=0.1) for v in (a[:75], a[75:]))


# Sizes at which an accelerator goes another way than it does for those above.
LARGER = {
    "cor_shrink-em-batches": Case(in_batches, lambda a, t: jc.cor_shrink(a, missing="em", lam=t)),
    "gaussian-units": Case(correlations_54, whitened_in_units),
    "cor2pcor-54": Case(correlations_54, lambda a, t: jc.cor2pcor(a)),
    "pseudoinverse-54": Case(columns_54(80), lambda a, t: jc.pseudoinverse(a)),
    "rank_condition-54": Case(columns_54(150), lambda a, t: 1 / jc.rank_condition(a).condition),
    "nonlinear_shrinkage-54": Case(columns_54(40), lambda a, t: jc.nonlinear_shrinkage(a)),
    "residualize-54": Case(
        lambda seed: np.hstack([data(90, 8, seed), data(90, 46, seed, missing=0.7)]),
        lambda a, t: jc.residualize(a[:, 8:], a[:, :8]),
    ),
    "shrinkage_cca-54": Case(
        columns_54(150), lambda a, t: jc.shrinkage_cca(a[:, :40], a[:, 40:]).cor
    ),
    "frechet_distance-54": Case(columns_54(150), lambda a, t: jc.frechet_distance(*halves(a))),
}
