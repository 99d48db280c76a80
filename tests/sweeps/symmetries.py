"""For each entry of the table of public functions: its smallest shape, and its symmetries."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import jaxcorpcor as jc
from tests.public_functions import CASES, LOWERED_ONLY, normal


def first(result):
    return (
        result.cov()
        if isinstance(result, jc.ShrinkageFit | jc.Gaussian)
        else jax.tree.leaves(result)[0]
    )


class Rule(NamedTuple):
    """Axes have letters, as in einsum, and "-" where their order matters.

    Multiplying the variables, p, by factors multiplies each p axis of the result by a power of
    them, `units`. None means that nothing simple follows.
    """

    given: str
    axes: str | None
    units: int | None
    call: Callable | None = None  # in place of the table's, whose other arguments have an order
    read: Callable = first
    float32: float = 1e-4

    def rescaled(self, a, factors):
        return a * factors * (factors[:, None] if self.given == "pp" else 1)

    def unscaled(self, result, factors):
        for axis in (i for i, letter in enumerate(self.axes) if letter == "p"):
            shape = [-1 if i == axis else 1 for i in range(result.ndim)]
            result = result / factors.reshape(shape) ** self.units
        return result


def of(fn, **options):
    return lambda a, t: fn(a, **options)


def fitted(use):
    """Shrinking variances to their median depends on the units by design, so it is turned off."""
    return lambda a, t: use(jc.shrinkage_fit(a, lam_var=0), a)


def gaps(a):
    """The values above each column's mean are missing, whatever the order and the units."""
    return np.where(a > a.mean(axis=0) + 0.01 * a.std(axis=0), np.nan, 2 * a)


def of_state(state):
    return jc.running_fit(state, lam_var=0).cov()


def last(result):
    return result[-1]


KEEP_GAPS = "rank_inverse_normal", "residualize", "vec2sm"  # whose results hold NaN
UNITLESS = Rule("np", "pp", 0)
MATRIX = Rule("pp", "pp", None)
VALUES = Rule("n", "n", None)
SYMMETRIES = {
    **dict.fromkeys(("cor_shrink", "invcor_shrink", "pcor_shrink", "powcor_shrink"), UNITLESS),
    **dict.fromkeys(("cor-pairwise", "cor-spearman", "cor-kendall", "pair_counts"), UNITLESS),
    **{name: UNITLESS for name in CASES | LOWERED_ONLY if name.startswith("corshrink_data")},
    **dict.fromkeys(
        (
            "corshrink_data-labels",
            "corshrink_data-serial",
            "cor_shrink-blocks",
            "pair_counts-serial",
        ),
        Rule("-p", "pp", 0),
    ),
    "pcor_shrink-dependence": Rule("-p", "pp", 0),
    **dict.fromkeys(
        ("cov_shrink-serial", "gaussian_fit-serial", "ledoit_wolf-w"), Rule("-p", "pp", None)
    ),
    "outlier_weights": Rule("np", "n", 0),
    "pad_rows": Rule("-p", "--p", 1, read=np.nan_to_num),
    "var_shrink": Rule("np", "p", 2, of(jc.var_shrink, lam_var=0)),
    "cov_shrink": Rule("np", "pp", 1, of(jc.cov_shrink, lam_var=0)),
    "cov_shrink-protect": Rule("np", "pp", None),
    "invcov_shrink": Rule("np", "pp", -1, of(jc.invcov_shrink, lam_var=0)),
    "pvar_shrink": Rule("np", "p", 2, of(jc.pvar_shrink, lam_var=0, protect=0.3)),
    "crossprod_powcor_shrink": Rule(
        "np", "p", 0, lambda a, t: jc.crossprod_powcor_shrink(a, a[0] * 0 + 1, t)
    ),
    "estimate_lambda": Rule("np", "", 0),
    "estimate_lambda_var": Rule("np", "", None),
    "shrinkage_fit": Rule("np", "pp", None),
    "shrinkage_fit-em": Rule("np", "pp", 1, of(jc.shrinkage_fit, lam_var=0, missing="em")),
    "shrinkage_fit-power": UNITLESS,
    "shrinkage_fit-spv": Rule("np", "p", 0),
    "shrinkage_fit-solve": Rule("np", "p", -1, fitted(lambda f, a: f.solve(a.sum(axis=0)))),
    "shrinkage_fit-logdet": Rule("np", "", None),
    "shrinkage_fit-whiten": Rule("np", "np", 0, fitted(lambda f, a: f.whiten(2 * a))),
    "shrinkage_fit-mahalanobis": Rule("np", "n", 0, fitted(lambda f, a: f.mahalanobis(2 * a))),
    "shrinkage_fit-log_prob": Rule("np", "n", None, fitted(lambda f, a: f.log_prob(a))),
    "shrinkage_fit-marginalize": Rule(
        "np", "n", None, fitted(lambda f, a: f.log_prob(gaps(a), missing="marginalize"))
    ),
    "shrinkage_fit-condition": Rule("np", "np", 1, fitted(lambda f, a: f.condition(gaps(a)))),
    "shrinkage_fit-unwhiten": Rule("np", "np", 1, fitted(lambda f, a: f.unwhiten(a / a.std(0)))),
    "shrinkage_fit-entropy": Rule("np", "", None),
    "shrinkage_fit-low_rank": Rule("np", "p", 2, fitted(lambda f, a: f.low_rank())),
    "shrinkage_fit-eps": Rule("-p", "-p", None),
    "cor_shrink-likelihood": UNITLESS,
    "invcor_shrink-likelihood": Rule("-p", "pp", 0),
    "condition": Rule("pp", "pp", None, lambda a, t: jc.condition(a, gaps(a))),
    "kl_divergence": Rule(
        "np", "", 0, fitted(lambda f, a: jc.kl_divergence(f, jc.shrinkage_fit(2 * a, lam_var=0)))
    ),
    "gaussian_fit": Rule("np", "pp", None),
    "gaussian_fit-whiten": Rule("np", "np", 0, lambda a, t: normal(a, t).whiten(2 * a)),
    "gaussian_fit-unwhiten": Rule("np", "np", 1, lambda a, t: normal(a, t).unwhiten(a / a.std(0))),
    "gaussian_fit-log_prob": Rule("-p", "-", None),
    "gaussian_fit-solve": Rule("np", "p", -1, lambda a, t: normal(a, t).solve(a.sum(axis=0))),
    **dict.fromkeys(("gaussian_fit-learned", "gaussian_fit-identity"), Rule("np", "n", None)),
    "gaussian_fit-distance": Rule("np", "n", None),
    "gaussian": Rule("pp", "pp", -1, lambda a, t: jc.gaussian(a).invcov()),
    "frechet_distance": Rule("np", "", None),
    **dict.fromkeys(("running_update", "running_merge"), Rule("-p", "pp", 1, read=of_state)),
    "running_fit": Rule("-p", "pp", None),
    # Each dtype draws its own random numbers.
    "shrinkage_fit-sample": Rule("np", None, None, read=lambda r: np.array(r.shape)),
    "wt_var": Rule("n", "", None, of(jc.wt_var)),
    "wt_moments": Rule("-p", "p", 2, read=last),
    "wt_scale": Rule("-p", "-p", 0),
    "cor2pcor": Rule("pp", "pp", 0),
    "pcor2cor": Rule("pp", "pp", 0),
    "cov2cor": Rule("pp", "pp", 0),
    "decompose_cov": Rule("pp", "pp", 0),
    "decompose_invcov": Rule("pp", "p", -2, read=last),
    "pseudoinverse": Rule("np", "pn", None),
    "mpower": Rule("pp", "pp", -1, lambda a, t: jc.mpower(a, -1)),
    **dict.fromkeys(("mlog", "mexp"), Rule("pp", "pp", None)),
    "fast_svd": Rule("np", "-", None),
    "rank_condition": Rule("np", "", None, read=lambda r: r.condition),
    "is_positive_definite": Rule("pp", "", 0, of(jc.is_positive_definite)),
    "make_positive_definite": MATRIX,
    "rebuild_cov": Rule("pp", "pp", None, lambda a, t: jc.rebuild_cov(a, (a * a).sum(axis=0))),
    "rebuild_invcov": Rule("pp", "pp", None, lambda a, t: jc.rebuild_invcov(a, (a * a).sum(0))),
    "sm2vec": Rule("pp", None, None),
    "sm_index": Rule("pp", None, None),
    "vec2sm": Rule("n", None, None),
    "cor": Rule("np", "pp", 0, of(jc.cor)),
    "cov": Rule("np", "pp", 1, of(jc.cov, use="pairwise")),
    "var": Rule("np", "pp", 1, lambda a, t: jc.var(np.nan_to_num(a), na_rm=True)),
    "cosine_similarity": Rule("np", "nn", None),
    "rank_inverse_normal": Rule("np", "np", 0),
    "residualize": Rule("n-", "n-", None),
    "bootstrap_se": Rule("-p", "pp", 0),
    **dict.fromkeys(("nearest_correlation", "nearest_correlation-weights"), MATRIX),
    **dict.fromkeys(("corshrink_matrix", "threshold_cor", "graphical_lasso"), MATRIX),
    **{name: VALUES for name in CASES | LOWERED_ONLY if name.startswith("corshrink_vector")},
    # Their likelihoods are nearly flat, for which the reference gives a wider tolerance.
    "corshrink_vector-mode": VALUES._replace(float32=2e-3),
    "corshrink_vector-nonparametric": VALUES._replace(float32=2e-3),
    "corshrink_across": Rule("gpp", "gpp", None),
    "pooled_cor": Rule("gnp", "gpp", 0),
    **dict.fromkeys(("learn_pool", "learn_pool-serial"), Rule("g-p", "pp", 0)),
    "ledoit_wolf": Rule("np", "pp", None),
    "oas": Rule("np", "pp", None),
    **{name: Rule("np", "pp", None) for name in CASES if name.startswith(("target", "nonlinear"))},
    "edge_test": MATRIX,
    "cor_test": Rule("np", "pp", 0, read=last),
    "cor_test-two": Rule("--", "--", 0, read=last),
    "compare_cor": Rule("-p", "pp", 0, read=lambda r: np.nan_to_num(r.p_value)),
    "strongest_pairs": Rule("np", "-", 0, read=lambda r: np.nan_to_num(r.p_value)),
    "shrinkage_lda": Rule(
        "-p",
        "-p",
        -1,
        lambda a, t: jc.shrinkage_lda(a, np.arange(len(a)) < 2, classes=2, lam_var=0).coef,
    ),
    "shrinkage_regression": Rule(
        "np", "p", -1, lambda a, t: jc.shrinkage_regression(a, (a / a.std(axis=0)).sum(axis=1)).coef
    ),
    "shrinkage_cca": Rule("n-", "-", 0),
    "pdsce": Rule("pp", "pp", 1),
    "cross_validate_penalty": Rule("-p", "-", 0, read=last),
    "correlation_matrix_distance": Rule("pp", "", None),
}


class Smallest(NamedTuple):
    shape: tuple[int, ...]
    call: Callable | None = None

    def grown(self, extra):
        return tuple(size + extra for size in self.shape)


_BY_RANK = {"n": (1,), "pp": (1, 1), "gpp": (2, 1, 1)}
SMALLEST = {
    **{name: Smallest(_BY_RANK.get(rule.given, (3, 1))) for name, rule in SYMMETRIES.items()},
    **dict.fromkeys(("cor-pairwise", "cor-spearman", "cor-kendall"), Smallest((2, 1))),
    **dict.fromkeys(("wt_moments", "wt_scale", "ledoit_wolf", "oas", "var"), Smallest((2, 1))),
    **dict.fromkeys(("pseudoinverse", "fast_svd", "rank_condition"), Smallest((1, 1))),
    **dict.fromkeys(("pair_counts", "cosine_similarity", "rank_inverse_normal"), Smallest((1, 1))),
    "corshrink_across": Smallest((1, 2, 2)),
    "kl_divergence": Smallest((5, 1)),
    "running_merge": Smallest((7, 1)),
    "edge_test": Smallest((21, 21)),
    "shrinkage_regression": Smallest((3, 2)),
    "shrinkage_cca": Smallest((3, 3)),
    "wt_var": Smallest((2,)),
    "vec2sm": Smallest((1,), lambda a, t: jc.vec2sm(a[:1], diag=True)),
    "cor": Smallest((2, 3)),
    "cor_test-two": Smallest((3, 3)),
    "compare_cor": Smallest((8, 1)),
    "strongest_pairs": Smallest((4, 2)),
    "cov": Smallest((2, 3)),
    "residualize": Smallest((3, 2), lambda a, t: jc.residualize(a[:, 0], a[:, 1])),
    "bootstrap_se": Smallest((2, 1)),
    "cross_validate_penalty": Smallest((5, 1)),
    **dict.fromkeys(("learn_pool", "learn_pool-serial"), Smallest((5, 4, 2))),
    "pooled_cor": Smallest((5, 4, 2), of(jc.pooled_cor)),
}


def _pairwise(method):
    return of(jc.cor, use="pairwise", method=method)


# Calls whose first leaf has an entry per column or pair, which an added column must not change.
# Variance shrinkage and the estimators that shrink eigenvalues count a constant column, by design.
BESIDE_CONSTANT = {
    **{
        name: SYMMETRIES[name].call or CASES[name].call
        for name in (
            *("var_shrink", "cor_shrink", "cov_shrink", "invcor_shrink", "pcor_shrink"),
            *("powcor_shrink", "crossprod_powcor_shrink", "estimate_lambda", "wt_moments"),
            *("wt_scale", "cor", "target_shrinkage", "target_shrinkage-factor"),
            *("cor_shrink-likelihood", "invcor_shrink-likelihood", "shrinkage_fit-spv"),
            *("cor_shrink-blocks", "pcor_shrink-dependence"),
        )
    },
    "shrinkage_lda": lambda a, t: jc.shrinkage_lda(a, np.arange(len(a)) < 2, classes=2, lam_var=0),
    "shrinkage_regression": lambda a, t: jc.shrinkage_regression(a, a[:, 0] ** 2).coef,
    "shrinkage_cca": lambda a, t: jc.shrinkage_cca(a, a[:, :2] ** 2).cor,
    "running_update": lambda a, t: of_state(CASES["running_update"].call(a, t)),
    "cross_validate_penalty": lambda a, t: np.diff(
        CASES["cross_validate_penalty"].call(a, t).losses
    ),
}
BESIDE_EMPTY = {
    **{f"cor-{method}": _pairwise(method) for method in ("spearman", "kendall")},
    "cor-pairwise": _pairwise("pearson"),
    "cov": of(jc.cov, use="pairwise"),
    "rank_inverse_normal": of(jc.rank_inverse_normal),
    "pair_counts-serial": CASES["pair_counts-serial"].call,
    "outlier_weights": LOWERED_ONLY["outlier_weights"].call,
    "residualize": lambda a, t: jc.residualize(a, np.cos(np.arange(len(a)))),
    "shrinkage_fit-em": of(jc.cov_shrink, lam_var=0, missing="em"),
    "corshrink_data": lambda a, t: jc.corshrink_data(a, se="normal", min_eigenvalue=0).cor,
    "corshrink_data-permutation": lambda a, t: (r := jc.corshrink_data(a)).cor + r.lfsr,
}
