"""What is left of depth in a gene that has zeros, after it is divided by the size factors."""

import numpy as np
from numpy.polynomial.hermite_e import hermevander

_DEGREE, _NEWTON_STEPS = 2, 4
_FURTHEST = 3  # standard deviations of log depth, beyond which a trend is flat


def without_trend(y: np.ndarray, log_depth: np.ndarray) -> np.ndarray:
    """Rows whose mean no longer moves with depth, and whose ties at the lowest value remain.

    A deeper sample is less often 0. So the height above the lowest value is divided by its trend,
    the exponential of a polynomial in ``log_depth``, fitted as in a Poisson regression with
    a ridge of one sample's weight. Subtracting a trend would part the zeros.
    """
    seen, lowest = ~np.isnan(y), np.fmin.reduce(y, axis=1, keepdims=True)
    height, u = np.where(seen, y - lowest, 0), log_depth - log_depth.mean()
    u = np.clip(u / (u.std() or 1), -_FURTHEST, _FURTHEST)
    basis = hermevander(u, _DEGREE)[:, 1:] / np.cumprod(np.arange(1, _DEGREE + 1))
    squares = (basis[:, :, None] * basis[:, None, :]).reshape(len(u), -1)
    share = height / np.maximum(height.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    ridge = np.maximum(np.sum(share**2, axis=1, keepdims=True), 1 / len(u))
    slopes, trend = np.zeros((len(y), _DEGREE)), np.ones(y.shape)
    for _ in range(_NEWTON_STEPS):
        expected = seen * trend / np.sum(seen * trend, axis=1, keepdims=True)
        mean = expected @ basis
        spread = (expected @ squares).reshape(-1, _DEGREE, _DEGREE) - mean[:, :, None] * mean[
            :, None, :
        ]
        rise = share @ basis - mean - ridge * slopes
        step = np.linalg.solve(spread + ridge[:, :, None] * np.eye(_DEGREE), rise[:, :, None])[
            :, :, 0
        ]
        slopes = np.clip(slopes + step, -1, 1)
        trend = np.exp(slopes @ basis.T)
    trend *= seen.sum(axis=1, keepdims=True) / np.sum(seen * trend, axis=1, keepdims=True)
    return np.where(seen, lowest + height / trend, np.nan)
