"""The edges that a test finds, as a table on the host."""

import warnings
from typing import Any

import numpy as np

from .edges import EdgeTest

_CERTAIN = 1e-3  # a p-value times the size of the matrix


def check_max_lfdr(max_lfdr: float) -> float:
    """A probability."""
    if not 0 <= max_lfdr <= 1:
        raise ValueError(f"max_lfdr must lie in [0, 1], not {max_lfdr}.")
    return max_lfdr


def edge_list(r: Any, test: EdgeTest, labels: Any, max_lfdr: float) -> dict[str, np.ndarray]:
    """The columns of a table of the pairs with an lfdr up to ``max_lfdr``, strongest first."""
    kept = (np.asarray(test.lfdr) <= check_max_lfdr(max_lfdr)) & ~np.isnan(np.asarray(r))
    i, j = np.nonzero(np.triu(kept, 1))
    p_values = np.asarray(test.p_value)
    if not len(i) and (certain := np.triu(p_values * p_values.size < _CERTAIN, 1).sum()):
        warnings.warn(
            f"No pair has a low lfdr, but {certain} have a p-value that noise cannot explain. With "
            "few edges the share of null pairs can be estimated as 1. Give a max_lfdr of 1, and "
            "go by p_value.",
            stacklevel=3,
        )
    order = np.lexsort((-np.abs(np.asarray(r)[i, j]), p_values[i, j]))
    i, j = i[order], j[order]
    matrices = {"r": r, "p_value": test.p_value, "q_value": test.q_value, "lfdr": test.lfdr}
    ends = {"source": labels[i], "target": labels[j]}
    return ends | {name: np.asarray(m)[i, j] for name, m in matrices.items()}
