"""What the estimators share: rows padded to a few sizes, their weights, and a warning."""

import warnings
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._core.inputs import to_array
from .._sample.padding import padded, usual_size


def row_weights(x: np.ndarray, sample_weight: Any) -> np.ndarray:
    """Checked, and padded with zeros to the size for which ``x`` is compiled."""
    w = to_array("sample_weight", 1 if sample_weight is None else sample_weight)
    if w.shape not in ((), (len(x),)):
        raise ValueError(f"sample_weight must have shape ({len(x)},) but has shape {w.shape}.")
    w = np.broadcast_to(np.asarray(w, np.float64), len(x))
    if not np.all(np.isfinite(w) & (w >= 0)):
        raise ValueError("sample_weight has a negative, NaN or infinite entry.")
    if not w.any():
        raise ValueError("Every sample_weight is zero. Give some rows a positive weight.")
    return padded(w, usual_size(len(x)), 0)


def padded_like(a: np.ndarray, w: np.ndarray) -> np.ndarray:
    """To the length of ``w``, with copies of the first row, which show no false spread."""
    return padded(a, len(w), a[0])


def counted_rows(w: np.ndarray, least: int) -> float:
    """The rows that weights stand for. scikit-learn requires a weight of 2 to count as two."""
    count = max(w.sum(), w.sum() ** 2 / (w @ w))
    if np.count_nonzero(w) < least or count <= least - 1:
        raise ValueError(f"At least {least} samples are needed, each with a real share of weight.")
    return float(count)


def warn_unless(converged: Any, steps: Any) -> None:
    """As in scikit-learn, a fit that did not converge is a warning. It then predicts nothing."""
    if not converged:
        message = f"EM stopped after {steps} steps without converging. Raise lam."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
