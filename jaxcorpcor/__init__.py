"""Covariance and correlation matrices from too little data, in JAX."""

import sys as _sys

from . import simulate
from ._adaptive.across import CorShrinkAcross, corshrink_across
from ._adaptive.corshrink import CorShrinkMatrix, corshrink_data, corshrink_matrix, corshrink_vector
from ._adaptive.families import Prior
from ._adaptive.shrink import CorShrinkVector
from ._batch import batched
from ._core.docstrings import fill_arguments as _fill_arguments
from ._gaussian.conditional import Conditional
from ._gaussian.distribution import Gaussian, LowRank
from ._gaussian.divergence import kl_divergence
from ._gaussian.frechet import frechet_distance
from ._gaussian.known import condition, gaussian
from ._inference.compare import CorDifference, compare_cor
from ._inference.edges import EdgeTest, edge_test
from ._inference.single import CorTest, cor_test
from ._inference.strongest import Pairs, strongest_pairs
from ._linalg.definite import is_positive_definite, make_positive_definite, mexp, mlog, mpower
from ._linalg.nearest import NearestCorrelation, nearest_correlation
from ._linalg.svd import SVD, RankCondition, fast_svd, pseudoinverse, rank_condition
from ._linalg.triangle import sm2vec, sm_index, vec2sm
from ._models.cca import CanonicalCorrelation, shrinkage_cca
from ._models.lda import Discriminant, shrinkage_lda
from ._models.regression import Regression, shrinkage_regression
from ._pooled.estimate import PooledCor, pooled_cor
from ._pooled.learn import learn_pool
from ._pooled.pool import Pool
from ._sample.bootstrap import bootstrap_se
from ._sample.convert import (
    CovDecomposition,
    InvcovDecomposition,
    cor2pcor,
    cov2cor,
    decompose_cov,
    decompose_invcov,
    pcor2cor,
    rebuild_cov,
    rebuild_invcov,
)
from ._sample.moments import Moments, wt_moments, wt_scale, wt_var
from ._sample.outliers import outlier_weights
from ._sample.padding import Padded, pad_rows
from ._sample.ranks import rank_inverse_normal
from ._sample.residuals import residualize
from ._sample.stats import cor, cosine_similarity, cov, var
from ._sample.worth import pair_counts
from ._shrinkage.estimators import (
    cor_shrink,
    cov_shrink,
    crossprod_powcor_shrink,
    invcor_shrink,
    invcov_shrink,
    pcor_shrink,
    powcor_shrink,
    pvar_shrink,
    var_shrink,
)
from ._shrinkage.fit import shrinkage_fit
from ._shrinkage.intensity import estimate_lambda, estimate_lambda_var
from ._shrinkage.result import ShrinkageFit
from ._shrinkage.running import running_fit, running_init, running_merge, running_update
from ._shrinkage.state import RunningState
from ._sparse.penalized import PDSCE, GraphicalLasso, graphical_lasso, pdsce, threshold_cor
from ._sparse.selection import CrossValidation, correlation_matrix_distance, cross_validate_penalty
from ._targets.fit import gaussian_fit
from ._targets.linear import LinearShrinkage, ledoit_wolf, oas
from ._targets.nonlinear import NonlinearShrinkage, nonlinear_shrinkage
from ._targets.structured import target_shrinkage
from ._version import __version__

__all__ = [
    "PDSCE",
    "SVD",
    "CanonicalCorrelation",
    "Conditional",
    "CorDifference",
    "CorShrinkAcross",
    "CorShrinkMatrix",
    "CorShrinkVector",
    "CorTest",
    "CovDecomposition",
    "CrossValidation",
    "Discriminant",
    "EdgeTest",
    "Gaussian",
    "GraphicalLasso",
    "InvcovDecomposition",
    "LinearShrinkage",
    "LowRank",
    "Moments",
    "NearestCorrelation",
    "NonlinearShrinkage",
    "Padded",
    "Pairs",
    "Pool",
    "PooledCor",
    "Prior",
    "RankCondition",
    "Regression",
    "RunningState",
    "ShrinkageFit",
    "__version__",
    "batched",
    "bootstrap_se",
    "compare_cor",
    "condition",
    "cor",
    "cor2pcor",
    "cor_shrink",
    "cor_test",
    "correlation_matrix_distance",
    "corshrink_across",
    "corshrink_data",
    "corshrink_matrix",
    "corshrink_vector",
    "cosine_similarity",
    "cov",
    "cov2cor",
    "cov_shrink",
    "cross_validate_penalty",
    "crossprod_powcor_shrink",
    "decompose_cov",
    "decompose_invcov",
    "edge_test",
    "estimate_lambda",
    "estimate_lambda_var",
    "fast_svd",
    "frechet_distance",
    "gaussian",
    "gaussian_fit",
    "graphical_lasso",
    "invcor_shrink",
    "invcov_shrink",
    "is_positive_definite",
    "kl_divergence",
    "learn_pool",
    "ledoit_wolf",
    "make_positive_definite",
    "mexp",
    "mlog",
    "mpower",
    "nearest_correlation",
    "nonlinear_shrinkage",
    "oas",
    "outlier_weights",
    "pad_rows",
    "pair_counts",
    "pcor2cor",
    "pcor_shrink",
    "pdsce",
    "pooled_cor",
    "powcor_shrink",
    "pseudoinverse",
    "pvar_shrink",
    "rank_condition",
    "rank_inverse_normal",
    "rebuild_cov",
    "rebuild_invcov",
    "residualize",
    "running_fit",
    "running_init",
    "running_merge",
    "running_update",
    "shrinkage_cca",
    "shrinkage_fit",
    "shrinkage_lda",
    "shrinkage_regression",
    "simulate",
    "sm2vec",
    "sm_index",
    "strongest_pairs",
    "target_shrinkage",
    "threshold_cor",
    "var",
    "var_shrink",
    "vec2sm",
    "wt_moments",
    "wt_scale",
    "wt_var",
]

_fill_arguments(globals()[name] for name in __all__)

# Stored pickles may name a module that has since moved.
_sys.modules[f"{__name__}._sparse.linear"] = _sys.modules[f"{__name__}._targets.linear"]


def __getattr__(name: str) -> object:
    """The modules at the edge are imported on first use, since they need optional packages."""
    if name not in ("genes", "io", "labeled", "plot", "sklearn"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return __import__(f"{__name__}.{name}", fromlist=[name])
