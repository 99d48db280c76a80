"""``shrinkage_fit`` and its running form as a covariance estimator."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.covariance import EmpiricalCovariance
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from .._core.compiled import Grouping, Number, Sample
from .._core.requirements import spoil
from .._sample.padding import padded
from .._shrinkage.fit import fitting, shrinkage_fit
from .._shrinkage.running import running_fit, running_init, running_merge, running_update
from .._shrinkage.state import RunningState
from ._shared import padded_like, row_weights, warn_unless

_PIECE = 256  # rows


def _precision(cov: np.ndarray) -> np.ndarray:
    """As ``invcov_shrink``: through the correlations, so that units do not matter."""
    if np.isnan(cov).any():
        raise ValueError("EM did not converge, so there is no estimate. Fit with a larger lam.")
    sd = np.sqrt(np.diagonal(cov))
    scale = np.divide(1, sd, np.zeros_like(sd), where=sd > 0)
    scales, rounding = np.outer(scale, scale), max(len(cov), 16) * np.finfo(float).eps
    inverse = np.linalg.pinv(cov * scales, rounding, hermitian=True)
    return (inverse + inverse.T) / 2 * scales


def _updated(state: RunningState | None, x: np.ndarray, w: np.ndarray) -> RunningState:
    """In pieces of one size, so that batches of any size compile once."""
    state = jax.device_get(running_init(x.shape[1])) if state is None else state
    for start in range(0, len(x), _PIECE):
        rows, weights = x[start : start + _PIECE], w[: len(x)][start : start + _PIECE]
        weights = padded(weights, _PIECE, 0)
        state = jax.device_get(running_update(state, padded_like(rows, weights), w=weights))
    return state


@fitting
def _estimates(
    x: Sample | RunningState,
    w: Number | None,
    lam: Number | str | None,
    lam_var: Number | None,
    eps: Number | None,
    dependence: Grouping | str | None,
    missing: str,
    precision: bool,
    moments: bool,
) -> dict[str, Any]:
    """All that ``ShrinkageCovariance`` keeps, as one program."""
    options: dict[str, Any] = {"lam": lam, "lam_var": lam_var, "dependence": dependence}
    options |= {} if eps is None else {"eps": eps}
    if isinstance(x, RunningState):
        fit = running_fit(x, **options)
    else:
        fit = shrinkage_fit(x, w=w, missing=missing, **options)
    found: dict[str, Any] = {
        name: getattr(fit, name) for name in ("mean", "var", "lam", "lam_var", "converged", "steps")
    }
    # Where EM finds no maximum, its last step is a nearly singular matrix and no estimate.
    fit = dataclasses.replace(fit, converged=jnp.array(True))
    found["cov"] = spoil(found["converged"], fit.cov())
    if precision:  # It is not used where a variance is 0.
        found["invcov"] = dataclasses.replace(fit, var=jnp.where(fit.var > 0, fit.var, 1)).invcov()
    if moments and not isinstance(x, RunningState):
        found["state"] = running_update(running_init(x.shape[1]), jnp.nan_to_num(x), w=w)
    return found


def _goes_on(model: Any) -> bool:
    if model.missing == "em" or isinstance(model.lam, str) or isinstance(model.dependence, str):
        raise AttributeError(
            "partial_fit keeps moments, but missing='em', lam='likelihood' and "
            "dependence='auto' or 'serial' need the rows. Use fit, or leave those options out."
        )
    return True


def _as_state(seen: Any) -> RunningState | None:
    """What ``partial_fit`` goes on from. A fit of few rows puts off taking their moments."""
    if isinstance(seen, np.ndarray):  # as release 0.3 saved its rows
        seen = seen, row_weights(seen, None)
    with jax.enable_x64(True):
        return _updated(None, *seen) if type(seen) is tuple else seen


class ShrinkageCovariance(EmpiricalCovariance):
    """The estimate of :func:`jaxcorpcor.cov_shrink` as a scikit-learn estimator, in float64.

    It also serves as the ``covariance_estimator`` of ``LinearDiscriminantAnalysis``, and in
    nilearn. Rows are padded to a few sizes, so most new lengths do not compile. Two rows cannot
    estimate an intensity, and are shrunk fully. If a column is constant the covariance is
    singular, and distances need ``eps``.

    A pickle holds no row. So that ``partial_fit`` can go on from it, it holds three more p x p
    matrices of moments, unless the options rule that out.

    Args:
        lam: As in :func:`jaxcorpcor.shrinkage_fit`.
        lam_var: The intensity with which the variances are shrunk to their median. None estimates
            it, as ``cov_shrink`` does. Unless it is 0, the result depends on the units.
        missing: As in :func:`jaxcorpcor.shrinkage_fit`.
        store_precision: Whether ``precision_`` is kept.
        dependence: As in :func:`jaxcorpcor.shrinkage_fit`, but not labels.
        eps: A variance that is added to every column's. It needs complete data.

    Attributes:
        location_: The column means.
        covariance_: The shrunk covariance, or NaN if EM did not converge.
        lam_: The intensity that was used for the correlations.
        lam_var_: The intensity that was used for the variances.
        n_samples_seen_: The rows of positive weight in the last ``fit``, and in any
            ``partial_fit`` since.

    Example:
        >>> model = jc.sklearn.ShrinkageCovariance(lam=0.2).fit([[1, 1], [2, 3], [3, 2]])
        >>> print(model.covariance_[0], model.lam_)
        [1.  0.4] 0.2
    """

    # For instances that were saved without them.
    dependence: Any = None
    eps: float = 0

    def __init__(
        self,
        *,
        lam: float | str | None = None,
        lam_var: float | None = 0,
        missing: str = "error",
        store_precision: bool = True,
        dependence: Any = None,
        eps: float = 0,
    ) -> None:
        super().__init__(store_precision=store_precision)
        self.lam = lam
        self.lam_var = lam_var
        self.missing = missing
        self.dependence = dependence
        self.eps = eps

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "em"
        return tags

    def _validated(self, X: Any, reset: bool) -> np.ndarray:
        finite = "allow-nan" if self.missing == "em" else True
        return validate_data(self, X, reset=reset, dtype=np.float64, ensure_all_finite=finite)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "ShrinkageCovariance":
        """Estimate the mean and the shrunk covariance.

        Args:
            X: Data of shape (n, p). It may hold NaN if ``missing`` is ``"em"``.
            y: It is ignored.
            sample_weight: One non-negative weight per row. Only their ratios matter.

        Returns:
            This estimator.

        Example:
            >>> model = jc.sklearn.ShrinkageCovariance(lam=0.2).fit([[1, 1], [2, 3], [3, 2]])
            >>> print(model.location_)
            [2. 2.]
        """
        x = self._validated(X, reset=True)
        w = row_weights(x, sample_weight)
        count, tall = int(np.count_nonzero(w)), len(x) >= 3 * x.shape[1]
        rows = (x[w[: len(x)] > 0], padded(np.ones(2), len(w), 0)) if count == 1 else (x, w)
        goes_on = hasattr(self, "partial_fit") and not np.isnan(x).any()
        # What partial_fit would go on from: the rows, or their moments if those are smaller.
        with jax.enable_x64(True):
            state = self._estimate(
                padded_like(*rows), rows[1], count, goes_on and tall and count > 1
            )
        self._seen: Any = (state or (x.copy(), w)) if goes_on else None
        return self

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return state | {"_seen": _as_state(state["_seen"])} if "_seen" in state else state

    @available_if(_goes_on)
    def partial_fit(
        self, X: Any, y: Any = None, sample_weight: Any = None
    ) -> "ShrinkageCovariance":
        """Add rows, and give the ``fit`` to all the rows so far, in O(p²) memory.

        It is not available with ``missing="em"``, ``lam="likelihood"`` or a word as
        ``dependence``, which need all rows at once.

        Args:
            X: Complete rows of shape (m, p).
            y: It is ignored.
            sample_weight: One non-negative weight per row, on the scale of the earlier ones.

        Returns:
            This estimator.

        Example:
            >>> model = jc.sklearn.ShrinkageCovariance(lam=0.2).fit([[1, 1], [2, 3], [3, 2]])
            >>> print(model.partial_fit([[6, 2]]).location_)
            [3. 2.]
        """
        fitted, seen = hasattr(self, "covariance_"), getattr(self, "_seen", None)
        if fitted and seen is None:
            raise ValueError(
                "This fit kept no moments to go on from: it had other options, or was saved by an "
                "earlier release. Fit again, or start from sklearn.base.clone of it."
            )
        x = self._validated(X, reset=not fitted)
        with jax.enable_x64(True):
            state = _updated(_as_state(seen), x, row_weights(x, sample_weight))
            count = int(state.count)
            self._estimate(running_merge(state, state) if count == 1 else state, None, count)
        self._seen = state
        return self

    def _estimate(self, x: Any, w: Any, count: int, moments: bool = False) -> RunningState | None:
        if np.ndim(self.dependence) == 1:
            raise ValueError("dependence cannot hold labels here. Pass them to shrinkage_fit.")
        if count == 1:
            warnings.warn("X has only one sample, so its covariance is 0.", stacklevel=3)
        lam, lam_var = (
            1 if count < 3 and v in (None, "likelihood") else v for v in (self.lam, self.lam_var)
        )
        # Only a wide fit has a quicker way to the inverse than the one from the covariance.
        wide = w is not None and len(w) < self.n_features_in_
        options = (
            self.eps or None,
            self.dependence,
            self.missing,
            wide and bool(self.store_precision),
            moments,
        )
        found = jax.tree.map(np.array, _estimates(x, w, lam, lam_var, *options))
        warn_unless(found["converged"], found["steps"])
        self.covariance_, self.location_, self.n_samples_seen_ = found["cov"], found["mean"], count
        self.lam_, self.lam_var_ = float(found["lam"]), float(found["lam_var"])
        self.__dict__.pop("precision_", None)
        if "invcov" in found and found["converged"] and self.lam_ > 0 and np.all(found["var"] > 0):
            self.precision_ = found["invcov"]
        return found.get("state")

    @functools.cached_property
    def precision_(self) -> np.ndarray | None:
        """The inverse of ``covariance_``, or None without ``store_precision``.

        It is made when it is first read, since it would double the time of a small fit.
        """
        covariance = self.covariance_
        return _precision(covariance) if self.store_precision else None

    def get_precision(self) -> np.ndarray:
        """The inverse of ``covariance_``, whether or not it was stored.

        Returns:
            A matrix of shape (p, p). If the covariance is singular, it is a pseudo-inverse.

        Example:
            >>> model = jc.sklearn.ShrinkageCovariance(lam=0.2).fit([[1, 1], [2, 3], [3, 2]])
            >>> print(model.get_precision()[0])
            [ 1.19  -0.476]
        """
        check_is_fitted(self)
        return _precision(self.covariance_) if self.precision_ is None else self.precision_

    def _marginals(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        """Of each row's observed cells: the squared distance, and log det 2πΣ."""
        check_is_fitted(self)
        deviations = self._validated(X, reset=False) - self.location_
        patterns, which = np.unique(~np.isnan(deviations), axis=0, return_inverse=True)
        distances, logdets = np.zeros((2, len(deviations)))
        for i, seen in enumerate(patterns):
            rows, cov = which.ravel() == i, self.covariance_[np.ix_(seen, seen)]
            if seen.any():
                d = deviations[np.ix_(rows, seen)]
                precision = self.get_precision() if seen.all() else _precision(cov)
                distances[rows] = np.sum(d @ precision * d, axis=1)
                regular = round(np.sum(precision * cov)) == len(cov)
                logdets[rows] = np.linalg.slogdet(2 * np.pi * cov)[1] if regular else np.inf
        return distances, logdets

    def score(self, X_test: Any, y: Any = None) -> float:
        """The mean log-density of rows under N(``location_``, ``covariance_``).

        Args:
            X_test: Rows of shape (m, p). With ``missing="em"``, a row that holds NaN gets the
                density of its observed cells.
            y: It is ignored.

        Returns:
            A number, which is -inf if the covariance is singular.

        Example:
            >>> model = jc.sklearn.ShrinkageCovariance(lam=0.2).fit([[1, 1], [2, 3], [3, 2]])
            >>> round(model.score([[2, 2]]), 3)
            -1.751
        """
        return float(-np.mean(np.add(*self._marginals(X_test))) / 2)

    def mahalanobis(self, X: Any) -> np.ndarray:
        """The squared distance of each row from the mean, (x - mean)ᵀ Σ⁻¹ (x - mean).

        Args:
            X: Rows of shape (m, p). With ``missing="em"``, only a row's observed cells count.

        Returns:
            One value per row.

        Example:
            >>> model = jc.sklearn.ShrinkageCovariance(lam=0.2).fit([[1, 1], [2, 3], [3, 2]])
            >>> print(model.mahalanobis([[3, 3], [3, 1]]))
            [1.429 3.333]
        """
        distances, logdets = self._marginals(X)
        if np.isinf(logdets).any():
            warnings.warn(
                "The covariance is singular, so these distances ignore any departure in a column "
                "or direction that did not vary in fit. Pass eps, a variance for every column.",
                stacklevel=2,
            )
        return distances
