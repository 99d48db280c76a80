"""The part of ``calibration`` that judges Gaussians and models, on new and independent rows."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxcorpcor as jc

from .kinds import KINDS, rows_of

NEW_ROWS, MARGIN = 300, 0.03


class Measure(NamedTuple):
    """A mean over datasets with its standard error, and the range that was promised."""

    promise: str
    share: float
    error: float
    low: float
    high: float

    def holds(self) -> bool:
        return bool(self.low - 2 * self.error <= self.share <= self.high + 2 * self.error)


class Model(NamedTuple):
    """``ours`` goes from rows, responses, weights and new rows to one value for each of those."""

    promise: str
    ours: Callable[..., Any]
    low: float
    high: float
    peer: Any = None  # whose score on standardised data is taken from ours
    classes: bool = False
    least_rows: int = 12


def _distances(x: Any, y: Any, w: Any, new: Any) -> Any:
    return jc.gaussian_fit(x, w=w).mahalanobis(new) / x.shape[1]


def _regression(x: Any, y: Any, w: Any, new: Any) -> Any:
    model = jc.shrinkage_regression(x, y)
    return new @ model.coef + model.intercept


def _lda(x: Any, y: Any, w: Any, new: Any) -> Any:
    model = jc.shrinkage_lda(x, y, classes=2)
    return (new @ model.coef.T + model.intercept[None, :]).argmax(axis=1)


_LDA = LinearDiscriminantAnalysis("lsqr", "auto")
MODELS = {
    "gaussian_fit": Model("distance over p", _distances, 0.7, 1.5, least_rows=30),
    "shrinkage_regression": Model("R² less the peer's", _regression, -MARGIN, 1, RidgeCV()),
    "shrinkage_lda": Model("accuracy less the peer's", _lda, -MARGIN, 1, _LDA, classes=True),
}


@functools.cache
def _each(fn: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(lambda x, y, w, new: jax.lax.map(lambda v: fn(*v[:2], w, v[2]), (x, y, new)))


def judge_model(model: Model, cell: dict[str, Any], count: int, seed: int) -> Iterator[Measure]:
    """A response is the sum of a fifth of the columns, and of one more that the model lacks."""
    (n, p), rng, count = cell["shape"], np.random.default_rng(seed), max(count // 3, 2)
    weights = KINDS["weights"][cell["weights"]]
    w = weights and weights(n)
    rows = n if w is None else w.sum() ** 2 / (w @ w)
    if cell["gaps"] != "none" or rows < model.least_rows or (weights and model.peer is not None):
        return
    b = KINDS["signal"][cell["signal"]](rng, count, p + 1)
    fresh = cell | {"order": "none"} | ({} if "volatility" in cell["rows"] else {"rows": "alike"})
    both = np.hstack([rows_of(cell, b, n, rng), rows_of(fresh, b, NEW_ROWS, rng)])
    k = max(p // 5, 1)
    y = both[..., :k].sum(axis=2) / k**0.5 + 0.7 * both[..., p]
    y = y + 1e-3 * rng.normal(size=y.shape)  # so that sparse values have a median between them
    y = 1.0 * (y > np.median(y[:, :n], axis=1, keepdims=True)) if model.classes else y
    x, wide = KINDS["units"][cell["units"]](both[..., :p], rng), cell["units"] == "offset of 1e9"
    (x, new), (y, truth) = (np.split(v.astype(float if wide else "f4"), [n], 1) for v in (x, y))
    with jax.enable_x64(wide):
        found = np.asarray(_each(model.ours)(x, y, w, new), float)

    def score(predictions: np.ndarray) -> np.ndarray:
        errors = np.mean((predictions - truth) ** 2, axis=1)
        return -errors if model.classes else -np.minimum(errors / truth.var(axis=1), 2)

    # A column that is constant in the rows has no unit, and so no distances.
    varies = (np.ptp(x, axis=1) > 0).all(axis=1) | (cell["units"] == "equal")
    if model.peer is None:
        values = found.mean(axis=1)[varies]
    else:
        peer = make_pipeline(StandardScaler(), model.peer)
        theirs = [peer.fit(np.float64(a), v).predict(c) for a, v, c in zip(x, y, new, strict=True)]
        values = score(found) - score(np.array(theirs))
    if len(values) > 1:
        error = values.std() / len(values) ** 0.5
        yield Measure(model.promise, values.mean(), error, model.low, model.high)
