"""A covariance estimator, an imputer, a classifier and a regressor. Needs the ``sklearn`` extra."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._core.compiled import Number, Sample, compiled
from ._core.docstrings import fill_arguments
from ._core.extras import needs_extra
from ._core.inputs import to_array
from ._gaussian.known import gaussian
from ._models.lda import shrinkage_lda, weighted_lda
from ._models.regression import shrinkage_regression, weighted_regression
from ._sample.padding import padded, usual_size
from ._shrinkage.fit import shrinkage_fit
from ._shrinkage.running import running_fit, running_init, running_merge, running_update
from ._shrinkage.state import RunningState

with needs_extra("sklearn"):
    from scipy.special import log_softmax
    from sklearn.base import (
        BaseEstimator,
        ClassifierMixin,
        OneToOneFeatureMixin,
        RegressorMixin,
        TransformerMixin,
    )
    from sklearn.covariance import EmpiricalCovariance
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["ShrinkageCovariance", "ShrinkageImputer", "ShrinkageLDA", "ShrinkageRegression"]

_PIECE = 256  # rows
_RIDGE = 1e-11


def _precision(cov: np.ndarray) -> np.ndarray:
    """As ``invcov_shrink``: through the correlations, so that units do not matter."""
    sd = np.sqrt(np.diagonal(cov))
    scale = np.divide(1, sd, np.zeros_like(sd), where=sd > 0)
    scales, rounding = np.outer(scale, scale), max(len(cov), 16) * np.finfo(float).eps
    inverse = np.linalg.pinv(cov * scales, rounding, hermitian=True)
    return (inverse + inverse.T) / 2 * scales


def _weights(x: np.ndarray, sample_weight: Any) -> np.ndarray:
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


def _padded(a: np.ndarray, w: np.ndarray) -> np.ndarray:
    """To the length of ``w``, with copies of the first row, which show no false spread."""
    return padded(a, len(w), a[0])


def _count(w: np.ndarray, least: int) -> float:
    """The rows that weights stand for. scikit-learn requires a weight of 2 to count as two."""
    count = max(w.sum(), w.sum() ** 2 / (w @ w))
    if np.count_nonzero(w) < least or count <= least - 1:
        raise ValueError(f"At least {least} samples are needed, each with a real share of weight.")
    return float(count)


def _updated(state: RunningState | None, x: np.ndarray, w: np.ndarray) -> RunningState:
    """In pieces of one size, so that batches of any size compile once."""
    state = jax.device_get(running_init(x.shape[1])) if state is None else state
    for start in range(0, len(x), _PIECE):
        rows, weights = x[start : start + _PIECE], w[: len(x)][start : start + _PIECE]
        weights = padded(weights, _PIECE, 0)
        state = jax.device_get(running_update(state, _padded(rows, weights), w=weights))
    return state


def _warn_unless(converged: Any, steps: Any) -> None:
    """As in scikit-learn, a fit that did not converge is a warning."""
    if not converged:
        message = f"EM stopped after {steps} steps without converging. Raise lam."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


@compiled
def _estimates(
    x: Sample | RunningState,
    w: Number | None,
    lam: Number | str | None,
    lam_var: Number | None,
    eps: Number | None,
    dependence: Number | str | None,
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
    fit = dataclasses.replace(fit, converged=jnp.array(True))
    found["cov"] = fit.cov()
    if precision:  # It is not used where a variance is 0.
        found["invcov"] = dataclasses.replace(fit, var=jnp.where(fit.var > 0, fit.var, 1)).invcov()
    if moments and not isinstance(x, RunningState):
        found["state"] = running_update(running_init(x.shape[1]), jnp.nan_to_num(x), w=w)
    return found


class _NotOffered(ValueError, AttributeError):
    """A clear error to a caller, and no such method to scikit-learn's ``hasattr``."""


class ShrinkageCovariance(EmpiricalCovariance):
    """The estimate of :func:`jaxcorpcor.cov_shrink` as a scikit-learn estimator, in float64.

    It also serves as the ``covariance_estimator`` of ``LinearDiscriminantAnalysis``, and in
    nilearn. Rows are padded to a few sizes, so most new lengths do not compile. Two rows cannot
    estimate an intensity, and are shrunk fully. If most columns are constant the covariance is
    singular, and distances need ``eps``.

    So that ``partial_fit`` can go on from it, a fit to fewer than three rows per column keeps those
    rows, and so does a pickle of it. With options that rule out ``partial_fit``, no rows are kept.

    Args:
        lam: As in :func:`jaxcorpcor.shrinkage_fit`.
        lam_var: As in :func:`jaxcorpcor.shrinkage_fit`.
        missing: As in :func:`jaxcorpcor.shrinkage_fit`.
        store_precision: Whether ``precision_`` is kept.
        dependence: As in :func:`jaxcorpcor.shrinkage_fit`.
        eps: A variance that is added to every column's. It needs complete data.

    Attributes:
        location_: The column means.
        covariance_: The shrunk covariance.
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
        lam_var: float | None = None,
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
        w = _weights(x, sample_weight)
        count, tall = int(np.count_nonzero(w)), len(x) >= 3 * x.shape[1]
        rows = (x[w[: len(x)] > 0], padded(np.ones(2), len(w), 0)) if count == 1 else (x, w)
        goes_on = hasattr(self, "partial_fit") and not np.isnan(x).any()
        # What partial_fit would go on from: the rows, or their moments if those are smaller.
        with jax.enable_x64(True):
            state = self._estimate(_padded(*rows), rows[1], count, goes_on and tall and count > 1)
        self._seen: Any = (state or (x.copy(), w)) if goes_on else None
        return self

    @property
    def partial_fit(self) -> Callable[..., "ShrinkageCovariance"]:
        """``partial_fit(X, y=None, sample_weight=None)`` gives the ``fit`` to all the rows so far.

        Its arguments are those of :meth:`fit`, and it takes O(p²) memory. It is not available with
        ``missing="em"``, ``lam="likelihood"`` or ``dependence="serial"``, which need all rows at
        once.

        Example:
            >>> model = jc.sklearn.ShrinkageCovariance(lam=0.2).fit([[1, 1], [2, 3], [3, 2]])
            >>> print(model.partial_fit([[6, 2]]).location_)
            [3. 2.]
        """
        if self.missing == "em" or isinstance(self.lam, str) or isinstance(self.dependence, str):
            raise _NotOffered(
                "partial_fit keeps moments, but missing='em', lam='likelihood' and "
                "dependence='serial' need the rows themselves. Use fit, or leave those options out."
            )
        return self._partial_fit

    def _partial_fit(
        self, X: Any, y: Any = None, sample_weight: Any = None
    ) -> "ShrinkageCovariance":
        fitted, seen = hasattr(self, "covariance_"), getattr(self, "_seen", None)
        if fitted and seen is None:
            raise ValueError(
                "This fit kept no moments to go on from: it had other options, or was saved by an "
                "earlier release. Fit again, or start from sklearn.base.clone of it."
            )
        x = self._validated(X, reset=not fitted)
        with jax.enable_x64(True):
            if isinstance(seen, np.ndarray):  # as release 0.3 saved its rows
                seen = seen, _weights(seen, None)
            state: Any = _updated(None, *seen) if type(seen) is tuple else seen
            state = _updated(state, x, _weights(x, sample_weight))
            count = int(state.count)
            self._estimate(running_merge(state, state) if count == 1 else state, None, count)
        self._seen = state
        return self

    def _estimate(self, x: Any, w: Any, count: int, moments: bool = False) -> RunningState | None:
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
        _warn_unless(found["converged"], found["steps"])
        self.covariance_, self.location_, self.n_samples_seen_ = found["cov"], found["mean"], count
        self.lam_, self.lam_var_ = float(found["lam"]), float(found["lam_var"])
        self.__dict__.pop("precision_", None)
        if "invcov" in found and self.lam_ > 0 and np.all(found["var"] > 0):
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


class ShrinkageImputer(TransformerMixin, BaseEstimator):
    """Fill each missing cell with its mean given the rest of its row, in float64.

    The model is the normal distribution of :func:`jaxcorpcor.shrinkage_fit` with ``missing="em"``.
    Variances are not shrunk, so the units of the columns do not matter. A fit to complete data with
    more columns than rows holds those rows, standardised, and so does a pickle of it.

    Args:
        lam: The intensity λ of the correlations, in [0, 1]. By default it is estimated.
        keep_empty_features: Whether a column that had no value in ``fit`` is filled with 0. By
            default it is dropped with a warning, as in scikit-learn's imputers.

    Attributes:
        location_: The column means, with NaN for an empty column.
        lam_: The intensity that was used.

    Example:
        >>> x = [[1, 1], [2, 2], [3, 3], [4, np.nan]]
        >>> print(jc.sklearn.ShrinkageImputer(lam=1).fit_transform(x)[3])  # λ = 1 gives the mean
        [4. 2.]
    """

    def __init__(self, *, lam: float | None = None, keep_empty_features: bool = False) -> None:
        self.lam = lam
        self.keep_empty_features = keep_empty_features

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "ShrinkageImputer":
        """Estimate the mean and the covariance by penalised EM.

        Args:
            X: Data of shape (n, p), with NaN for missing cells.
            y: It is ignored.
            sample_weight: One non-negative weight per row. Only their ratios matter.

        Returns:
            This estimator.

        Example:
            >>> model = jc.sklearn.ShrinkageImputer(lam=0.2).fit([[1, 1], [2, 3], [3, 2]])
            >>> print(model.location_)
            [2. 2.]
        """
        x = validate_data(
            self, X, dtype=np.float64, ensure_all_finite="allow-nan", ensure_min_samples=3
        )
        missing, w = "em" if np.isnan(x).any() else "error", _weights(x, sample_weight)
        with jax.enable_x64(True):
            fit = jax.device_get(
                shrinkage_fit(_padded(x, w), lam=self.lam, lam_var=0, w=w, missing=missing)
            )
        _warn_unless(fit.converged, fit.steps)
        self.location_, self.lam_ = np.array(fit.mean), float(fit.lam)
        # Constant and empty columns are uncorrelated with the rest, so any variance serves.
        self._fit = dataclasses.replace(
            fit,
            mean=np.nan_to_num(fit.mean),
            var=np.where(fit.var > 0, fit.var, 1),
            converged=np.array(True),
        )
        if not self._kept().all():
            empty = np.flatnonzero(~self._kept()).tolist()
            warnings.warn(f"The columns {empty} have no value, and are dropped.", stacklevel=2)
        return self

    def _kept(self) -> np.ndarray:
        check_is_fitted(self)
        return ~np.isnan(self.location_) | self.keep_empty_features

    def transform(self, X: Any) -> np.ndarray:
        """Fill in the missing cells, as :func:`jaxcorpcor.condition` does.

        Args:
            X: Rows of shape (m, p), with NaN for missing cells.

        Returns:
            A copy of ``X`` without NaN, and without any column that is dropped.

        Example:
            >>> model = jc.sklearn.ShrinkageImputer(lam=0.2).fit([[1, 1], [2, 3], [3, 2]])
            >>> print(model.transform([[3, np.nan]]))
            [[3.  2.4]]
        """
        kept = self._kept()
        x = validate_data(
            self, X, reset=False, dtype=np.float64, ensure_all_finite="allow-nan", copy=True
        )
        if len(gappy := np.flatnonzero(np.isnan(x).any(axis=1))):
            rows = np.resize(gappy, 1 << (len(gappy) - 1).bit_length())  # so few shapes compile
            with jax.enable_x64(True):
                x[rows] = self._regular().condition(x[rows]).mean
        return x[:, kept]

    def _regular(self) -> Any:
        """At λ = 0 collinear columns get their limit, by a ridge that changes no other value."""
        if self.lam_ > _RIDGE:
            return self._fit
        cov = self._fit.cov() + np.diag(_RIDGE * self._fit.var)
        return gaussian(cov, mean=self._fit.mean)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the columns that :meth:`transform` keeps.

        Args:
            input_features: The names of all columns. By default they are those seen in ``fit``.

        Returns:
            An array of strings.

        Example:
            >>> model = jc.sklearn.ShrinkageImputer(lam=0.2).fit([[1, 1], [2, 3], [3, 2]])
            >>> print(model.get_feature_names_out())
            ['x0' 'x1']
        """
        return OneToOneFeatureMixin.get_feature_names_out(self, input_features)[self._kept()]


def _linear(model: Any, X: Any) -> np.ndarray:
    check_is_fitted(model)
    return validate_data(model, X, reset=False, dtype=np.float64) @ model.coef_.T + model.intercept_


class ShrinkageLDA(ClassifierMixin, BaseEstimator):
    """The classifier of :func:`jaxcorpcor.shrinkage_lda` for scikit-learn, in float64.

    Always give ``SelectFromModel`` and ``RFE`` the option
    ``importance_getter="feature_importances_"``. Otherwise they read ``coef_``, which depends on
    the units of the columns.

    Args:
        lam: As in :func:`jaxcorpcor.shrinkage_lda`.
        lam_var: As in :func:`jaxcorpcor.shrinkage_fit`.

    Attributes:
        classes_: The classes, sorted.
        cat_: The t-scores with the correlations taken out, of shape (p, classes).
        coef_: The coefficients, of shape (classes, p) even for two classes.
        intercept_: One constant per class.
        feature_importances_: Each variable's sum of squared ``cat_``.

    Example:
        >>> x, y = [[1], [2], [6], [7]], ["low", "low", "high", "high"]
        >>> model = jc.sklearn.ShrinkageLDA().fit(x, y)
        >>> model.score([[0], [9]], ["low", "high"])
        1.0
    """

    # For instances that were saved without them.
    lam: float | str | None = None
    lam_var: float | None = None

    def __init__(self, *, lam: float | str | None = None, lam_var: float | None = None) -> None:
        self.lam = lam
        self.lam_var = lam_var

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "ShrinkageLDA":
        """Fit the classifier.

        Args:
            X: Complete data of shape (n, p).
            y: The class of each row, of any type.
            sample_weight: One non-negative weight per row. A weight of 2 counts as two rows.

        Returns:
            This estimator.

        Example:
            >>> x, y = [[1], [2], [6], [7]], ["low", "low", "high", "high"]
            >>> model = jc.sklearn.ShrinkageLDA().fit(x, y)
            >>> print(model.classes_)
            ['high' 'low']
        """
        x, y = validate_data(self, X, y, dtype=np.float64, ensure_min_samples=3)
        check_classification_targets(y)
        w = _weights(x, sample_weight)
        classes = np.unique(y[w[: len(y)] > 0])
        if len(classes) < 2:
            raise ValueError("y holds one class, and at least two are needed.")
        labels = np.minimum(np.searchsorted(classes, y), len(classes) - 1)
        rows = _padded(x, w), _padded(labels, w), w, _count(w, len(classes) + 1)
        with jax.enable_x64(True):
            model = weighted_lda(*rows, len(classes), self.lam, self.lam_var)
        self.cat_, self.coef_, self.intercept_ = map(np.array, model)
        self.classes_, self.feature_importances_ = classes, np.sum(self.cat_**2, axis=1)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The score of each class, ``X @ coef_.T + intercept_``.

        Args:
            X: Rows of shape (m, p).

        Returns:
            An array of shape (m, classes). With two classes it is only the log odds of the second.

        Example:
            >>> x, y = [[1], [2], [6], [7]], ["low", "low", "high", "high"]
            >>> model = jc.sklearn.ShrinkageLDA().fit(x, y)
            >>> print(model.decision_function([[0], [9]]) > 0)
            [ True False]
        """
        scores = _linear(self, X)
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class of each row.

        Args:
            X: Rows of shape (m, p).

        Returns:
            One of ``classes_`` for each row.

        Example:
            >>> x, y = [[1], [2], [6], [7]], ["low", "low", "high", "high"]
            >>> model = jc.sklearn.ShrinkageLDA().fit(x, y)
            >>> print(model.predict([[0], [9]]))
            ['low' 'high']
        """
        best = np.argmax(_linear(self, X), axis=1)
        return self.classes_[best]

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of :meth:`predict_proba`, which does not underflow.

        Args:
            X: Rows of shape (m, p).

        Returns:
            An array of shape (m, classes).

        Example:
            >>> x, y = [[1], [2], [6], [7]], ["low", "low", "high", "high"]
            >>> model = jc.sklearn.ShrinkageLDA().fit(x, y)
            >>> print(model.predict_log_proba([[4]]))
            [[-0.693 -0.693]]
        """
        return log_softmax(_linear(self, X), axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class, which is the softmax of the scores.

        With p far above n, these probabilities are too close to 0 and 1.

        Args:
            X: Rows of shape (m, p).

        Returns:
            An array of shape (m, classes).

        Example:
            >>> x, y = [[1], [2], [6], [7]], ["low", "low", "high", "high"]
            >>> model = jc.sklearn.ShrinkageLDA().fit(x, y)
            >>> print(model.predict_proba([[4]]))
            [[0.5 0.5]]
        """
        return np.exp(self.predict_log_proba(X))


class ShrinkageRegression(RegressorMixin, BaseEstimator):
    """The regression of :func:`jaxcorpcor.shrinkage_regression` for scikit-learn, in float64.

    Always give ``SelectFromModel`` and ``RFE`` the option
    ``importance_getter="feature_importances_"``. Otherwise they read ``coef_``, which depends on
    the units of the columns.

    Args:
        lam: As in :func:`jaxcorpcor.shrinkage_regression`.
        lam_var: As in :func:`jaxcorpcor.shrinkage_regression`.

    Attributes:
        car_: The correlation of y with each whitened variable.
        coef_: The coefficients, of shape (p,).
        intercept_: The constant.
        feature_importances_: The squares of ``car_``.

    Example:
        >>> model = jc.sklearn.ShrinkageRegression(lam=0.5).fit([[1], [2], [3]], [2, 4, 6])
        >>> print(model.car_)
        [0.5]
    """

    # For instances that were saved without them.
    lam: float | str | None = None
    lam_var: float | None = 0

    def __init__(self, *, lam: float | str | None = None, lam_var: float | None = 0) -> None:
        self.lam = lam
        self.lam_var = lam_var

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "ShrinkageRegression":
        """Fit the regression.

        Args:
            X: Complete data of shape (n, p).
            y: The response, with one number per row.
            sample_weight: One non-negative weight per row. A weight of 2 counts as two rows.

        Returns:
            This estimator.

        Example:
            >>> model = jc.sklearn.ShrinkageRegression(lam=0.5).fit([[1], [2], [3]], [2, 4, 6])
            >>> print(model.coef_)
            [1.]
        """
        x, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=3)
        w = _weights(x, sample_weight)
        rows = _padded(x, w), _padded(y.astype(np.float64), w), w, _count(w, 3)
        with jax.enable_x64(True):
            model = weighted_regression(*rows, self.lam, self.lam_var)
        self.car_, self.coef_ = np.array(model.car), np.array(model.coef)
        self.intercept_, self.feature_importances_ = float(model.intercept), self.car_**2
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The fitted value of each row, ``X @ coef_ + intercept_``.

        Args:
            X: Rows of shape (m, p).

        Returns:
            One value per row.

        Example:
            >>> model = jc.sklearn.ShrinkageRegression(lam=0.5).fit([[1], [2], [3]], [2, 4, 6])
            >>> print(model.predict([[2], [4]]))
            [4. 6.]
        """
        return _linear(self, X)


fill_arguments(
    (globals()[name] for name in __all__), (shrinkage_fit, shrinkage_lda, shrinkage_regression)
)
