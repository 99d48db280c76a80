"""The pairs of a test as the columns of a table, on the host."""

import warnings
from typing import Any

import numpy as np

from .compare import CorDifference
from .edges import EdgeTest
from .single import CorTest
from .strongest import Pairs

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


def tidy(
    result: CorTest | CorDifference | Pairs, first: Any, second: Any, groups: Any = "ab"
) -> dict[str, np.ndarray]:
    """A row for each pair, from the labels of the columns of one table or two.

    Tests are in rising order of their p-values. The ``groups`` name a comparison's correlations.
    """
    fields = {name: np.asarray(v) for name, v in result._asdict().items()}
    if isinstance(result, Pairs):
        i, j, found = fields.pop("a"), fields.pop("b"), np.asarray(result.a) >= 0
        i, j, fields = i[found], j[found], {name: v[found] for name, v in fields.items()}
    else:
        p = np.atleast_2d(fields["p_value"])
        i, j = np.triu_indices(len(p), 1) if second is None else np.indices(p.shape).reshape(2, -1)
        size = np.abs(np.atleast_2d(fields.get("cor", fields.get("difference", p))))
        order = np.lexsort((-size[i, j], p[i, j]))
        i, j = i[order], j[order]
        names = {"a": f"cor_{groups[0]}", "b": f"cor_{groups[1]}"}
        fields = {names.get(name, name): np.atleast_2d(v)[i, j] for name, v in fields.items()}
    a, b = (np.fromiter(v, object) for v in (first, first if second is None else second))
    return {"a": a[i], "b": b[j], **fields}
