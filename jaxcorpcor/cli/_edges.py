"""The test behind ``--edges``, which is told all that the command knows of the table."""

import sys
from typing import Any

import numpy as np

import jaxcorpcor as jc

from .._inference.edges import FEWEST_PAIRS, PASS_N, USUAL_CALL
from .._sample.dependence import AUTO
from .._sample.stats import PAIRWISE
from ..io._arrange.transforms import mostly_tied

TESTABLE = ("pcor_shrink", "cor_shrink", "cor")
_NEARLY_COMPLETE = 0.9  # of the fullest column's rows
_MANY_TIED = 0.1  # of the columns
_USE_COR = "Use --estimator cor, which tests each pair by its own rows."


def _of_pairs(x: np.ndarray, options: dict, dependence: Any) -> jc.EdgeTest:
    if options.get("use", PAIRWISE).startswith(("c", "n")):  # complete rows only
        x = np.where(np.isnan(x).any(axis=1, keepdims=True), np.nan, x)
    values = x if options.get("method", "pearson") == "pearson" else jc.rank_inverse_normal(x)
    n = jc.pair_counts(values, dependence=dependence)
    return jc.edge_test(jc.cor(values, use=PAIRWISE), n=n)


def edges_of(name: str, x: np.ndarray, matrix: Any, options: dict, dependence: Any) -> jc.EdgeTest:
    """Correlations have a known null. Shrunk partial correlations need a fitted one."""
    dependence = dependence or AUTO
    if name != "pcor_shrink":
        return _of_pairs(x, options, dependence)
    varies = np.fmax.reduce(x) > np.fmin.reduce(x)
    p, seen = int(varies.sum()), np.sum(~np.isnan(x[:, varies]), axis=0)
    if np.sum(mostly_tied(x.T) & varies) > max(_MANY_TIED * p, 1):
        print("Many columns are mostly one value, so --edges tests correlations.", file=sys.stderr)
        return _of_pairs(x, options, dependence)
    if np.any(seen < _NEARLY_COMPLETE * seen.max(initial=0)):
        raise ValueError(
            f"--edges cannot test {name} with this many missing cells: pairs with fewer rows would "
            f"pass for edges. {_USE_COR}"
        )
    x = x[~np.isnan(x[:, varies]).any(axis=1)]
    if p * (p - 1) // 2 < FEWEST_PAIRS and len(x) > p + 1:
        n = np.maximum(jc.pair_counts(x, dependence=dependence) - (p - 2), 0)
        return jc.edge_test(jc.pcor_shrink(np.where(varies, x, 0), lam=0), n=n)
    # Skewed values would pass for edges under a fitted null, but not in the test of each pair.
    if not np.triu((pairs := _of_pairs(x, options, dependence)).lfdr < USUAL_CALL, 1).any():
        return pairs
    try:
        return jc.edge_test(matrix)
    except ValueError as error:
        raise ValueError(str(error).replace(PASS_N, _USE_COR)) from None
