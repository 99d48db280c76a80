"""The edges that a test finds, as a table on the host."""

from typing import Any

import numpy as np

from .edges import EdgeTest


def check_max_lfdr(max_lfdr: float) -> float:
    """A probability."""
    if not 0 <= max_lfdr <= 1:
        raise ValueError(f"max_lfdr must lie in [0, 1], not {max_lfdr}.")
    return max_lfdr


def edge_list(r: Any, test: EdgeTest, labels: Any, max_lfdr: float) -> dict[str, np.ndarray]:
    """The columns of a table of the pairs with an lfdr up to ``max_lfdr``, strongest first."""
    if not test.converged:
        raise ValueError(
            "No null distribution fits these correlations, so they cannot be tested. That needs "
            "most pairs to be null, and enough of them."
        )
    i, j = np.nonzero(np.triu(np.asarray(test.lfdr) <= check_max_lfdr(max_lfdr), 1))
    order = np.argsort(-np.abs(np.asarray(r)[i, j]), kind="stable")
    i, j = i[order], j[order]
    matrices = {"r": r, "p_value": test.p_value, "q_value": test.q_value, "lfdr": test.lfdr}
    ends = {"source": labels[i], "target": labels[j]}
    return ends | {name: np.asarray(m)[i, j] for name, m in matrices.items()}
