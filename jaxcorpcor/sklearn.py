"""A covariance estimator, an imputer, a classifier and a regressor. Needs the ``sklearn`` extra."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ._core.extras import needs_extra
from ._models.lda import shrinkage_lda
from ._models.regression import shrinkage_regression
from ._shrinkage.fit import shrinkage_fit
from ._shrinkage.result import ShrinkageFit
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


def _precision(cov: np.ndarray) -> np.ndarray:
    """As ``invcov_shrink``: through the correlations, so that units do not matter."""
    sd = np.sqrt(np.diagonal(cov))
    scale = np.divide(1, sd, np.zeros_like(sd), where=sd > 0)
    scales, rounding = np.outer(scale, scale), max(len(cov), 16) * np.finfo(float).eps
    return np.linalg.pinv(cov * scales, rounding, hermitian=True) * scales


def _updated(state: RunningState | None, x: np.ndarray) -> RunningState:
    return jax.device_get(running_update(running_init(x.shape[1]) if state is None else state, x))


def _usable(fit: ShrinkageFit) -> ShrinkageFit:
    """As in scikit-learn, a fit that did not converge is a warning."""
    if fit.converged:
        return fit
    message = f"EM stopped after {fit.steps} steps without converging. Raise lam."
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return dataclasses.replace(fit, converged=~fit.converged)


class _NotOffered(ValueError, AttributeError):
    """A clear error to a caller, and no such method to scikit-learn's ``hasattr``."""


class ShrinkageCovariance(EmpiricalCovariance):
    """James-Stein shrinkage of correlations and variances, computed in float64.

    ``lam``, ``lam_var`` and ``missing`` are those of :func:`jaxcorpcor.shrinkage_fit`. With
    ``missing="em"``, ``score`` and ``mahalanobis`` use the observed cells of each row. Two rows
    cannot estimate an intensity, and shrink fully.

    Attributes:
        location_: The column means.
        covariance_: The shrunk covariance.
        precision_: Its inverse, or None without ``store_precision``.
        lam_: The intensity used for the correlations.
        lam_var_: The intensity used for the variances.
        n_samples_seen_: The rows since the last ``fit``, its own included.
    """

    def __init__(
        self,
        *,
        lam: float | str | None = None,
        lam_var: float | None = None,
        missing: str = "error",
        store_precision: bool = True,
    ) -> None:
        super().__init__(store_precision=store_precision)
        self.lam = lam
        self.lam_var = lam_var
        self.missing = missing

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "em"
        return tags

    def _validated(self, X: Any, reset: bool) -> np.ndarray:
        finite = "allow-nan" if self.missing == "em" else True
        return validate_data(self, X, reset=reset, dtype=np.float64, ensure_all_finite=finite)

    def fit(self, X: Any, y: Any = None) -> "ShrinkageCovariance":
        """Fit to ``X`` of shape (n, p); ``y`` is ignored."""
        x = self._validated(X, reset=True)
        with jax.enable_x64(True):
            lam, lam_var = self._intensities(len(x))
            rows = np.vstack([x, x]) if len(x) == 1 else x
            fit = _usable(shrinkage_fit(rows, lam=lam, lam_var=lam_var, missing=self.missing))
            self._read(fit, len(x))
            # What partial_fit would go on from: the rows, or their moments if those are smaller.
            self._seen: Any = None
            if not np.isnan(x).any():
                self._seen = x.copy() if len(x) < 3 * x.shape[1] else _updated(None, x)
        return self

    @property
    def partial_fit(self) -> Callable[..., "ShrinkageCovariance"]:
        """``partial_fit(X, y=None)``: as ``fit`` to all rows so far, in O(p²) memory."""
        if self.missing == "em" or isinstance(self.lam, str):
            raise _NotOffered(
                "partial_fit keeps moments, but missing='em' and lam='likelihood' need the rows "
                "themselves. Use fit, or leave those options out."
            )
        return self._partial_fit

    def _partial_fit(self, X: Any, y: Any = None) -> "ShrinkageCovariance":
        fitted, seen = hasattr(self, "covariance_"), getattr(self, "_seen", None)
        if fitted and seen is None:
            raise ValueError(
                "This fit kept no moments to go on from: it had missing cells, or was saved by an "
                "earlier release. Fit again, or start from sklearn.base.clone of it."
            )
        x = self._validated(X, reset=not fitted)
        with jax.enable_x64(True):
            state = _updated(_updated(None, seen) if isinstance(seen, np.ndarray) else seen, x)
            count = int(state.count)
            lam, lam_var = self._intensities(count)
            rows = running_merge(state, state) if count == 1 else state
            self._read(running_fit(rows, lam=lam, lam_var=lam_var), count)
        self._seen = state
        return self

    def _intensities(self, rows: int) -> list[Any]:
        if rows == 1:
            warnings.warn("X has only one sample, so its covariance is 0.", stacklevel=3)
        given = self.lam, self.lam_var
        return [1 if rows < 3 and v in (None, "likelihood") else v for v in given]

    def _read(self, fit: ShrinkageFit, rows: int) -> None:
        covariance, lam, precision = np.array(fit.cov()), float(fit.lam), None
        if self.store_precision:
            regular = lam > 0 and np.all(np.asarray(fit.var) > 0)
            precision = np.array(fit.invcov()) if regular else _precision(covariance)
        self.covariance_, self.precision_, self.location_ = (
            covariance,
            precision,
            np.array(fit.mean),
        )
        self.lam_, self.lam_var_, self.n_samples_seen_ = lam, float(fit.lam_var), rows

    def get_precision(self) -> np.ndarray:
        """``precision_``, whether or not it was stored."""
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
        """The mean log-likelihood of the rows; -inf if the covariance is singular."""
        return float(-np.mean(np.add(*self._marginals(X_test))) / 2)

    def mahalanobis(self, X: Any) -> np.ndarray:
        """The squared distance of each row from ``location_``."""
        return self._marginals(X)[0]


class ShrinkageImputer(TransformerMixin, BaseEstimator):
    """Fills each NaN with its conditional mean, under a normal fitted by penalised EM in float64.

    ``lam`` is that of :func:`jaxcorpcor.shrinkage_fit`. Variances are not shrunk, so the units of
    the columns do not matter. A column with no value in ``fit`` is dropped with a warning, or with
    ``keep_empty_features`` filled with 0, as in scikit-learn's imputers.

    Attributes:
        location_: The column means; NaN for an empty column.
        lam_: The intensity used.
    """

    def __init__(self, *, lam: float | None = None, keep_empty_features: bool = False) -> None:
        self.lam = lam
        self.keep_empty_features = keep_empty_features

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, y: Any = None) -> "ShrinkageImputer":
        """Fit to ``X`` of shape (n, p), with NaN where a value is missing; ``y`` is ignored."""
        x = validate_data(
            self, X, dtype=np.float64, ensure_all_finite="allow-nan", ensure_min_samples=3
        )
        missing = "em" if np.isnan(x).any() else "error"
        with jax.enable_x64(True):
            fit = jax.device_get(
                _usable(shrinkage_fit(x, lam=self.lam, lam_var=0, missing=missing))
            )
        self.location_, self.lam_ = np.array(fit.mean), float(fit.lam)
        # Constant and empty columns are uncorrelated with the rest, so any variance serves.
        self._fit = dataclasses.replace(
            fit, mean=np.nan_to_num(fit.mean), var=np.where(fit.var > 0, fit.var, 1)
        )
        if not self._kept().all():
            empty = np.flatnonzero(~self._kept()).tolist()
            warnings.warn(f"The columns {empty} have no value, and are dropped.", stacklevel=2)
        return self

    def _kept(self) -> np.ndarray:
        check_is_fitted(self)
        return ~np.isnan(self.location_) | self.keep_empty_features

    def transform(self, X: Any) -> np.ndarray:
        """A copy of ``X`` without NaN."""
        kept = self._kept()
        x = validate_data(
            self, X, reset=False, dtype=np.float64, ensure_all_finite="allow-nan", copy=True
        )
        if len(gappy := np.flatnonzero(np.isnan(x).any(axis=1))):
            rows = np.resize(gappy, 1 << (len(gappy) - 1).bit_length())  # so few shapes compile
            with jax.enable_x64(True):
                x[rows] = self._fit.condition(x[rows]).mean
        return x[:, kept]

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the columns that are kept."""
        return OneToOneFeatureMixin.get_feature_names_out(self, input_features)[self._kept()]


def _linear(model: Any, X: Any) -> np.ndarray:
    check_is_fitted(model)
    return validate_data(model, X, reset=False, dtype=np.float64) @ model.coef_.T + model.intercept_


class ShrinkageLDA(ClassifierMixin, BaseEstimator):
    """:func:`jaxcorpcor.shrinkage_lda` in float64, for classes of any kind, with its options.

    Attributes:
        classes_: The classes, sorted.
        cat_: (p, classes): correlation-adjusted t-scores.
        coef_: (classes, p), with two classes too.
        intercept_: (classes,).
        feature_importances_: Each variable's sum of squared ``cat_``, for ``SelectFromModel``.
    """

    # For instances that were saved without them.
    lam: float | str | None = None
    lam_var: float | None = None

    def __init__(self, *, lam: float | str | None = None, lam_var: float | None = None) -> None:
        self.lam = lam
        self.lam_var = lam_var

    def fit(self, X: Any, y: Any) -> "ShrinkageLDA":
        """Fit to ``X`` of shape (n, p) and one class per row."""
        x, y = validate_data(self, X, y, dtype=np.float64, ensure_min_samples=3)
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError("y holds one class, and at least two are needed.")
        with jax.enable_x64(True):
            model = shrinkage_lda(
                x, labels, classes=len(classes), lam=self.lam, lam_var=self.lam_var
            )
        self.cat_, self.coef_, self.intercept_ = map(np.array, model)
        self.classes_, self.feature_importances_ = classes, np.sum(self.cat_**2, axis=1)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """Each class's score; with two classes, the log odds of the second."""
        scores = _linear(self, X)
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class of each row."""
        best = np.argmax(_linear(self, X), axis=1)
        return self.classes_[best]

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of ``predict_proba``."""
        return log_softmax(_linear(self, X), axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class. With p far above n they are too close to 0 and 1."""
        return np.exp(self.predict_log_proba(X))


class ShrinkageRegression(RegressorMixin, BaseEstimator):
    """:func:`jaxcorpcor.shrinkage_regression` in float64, with its options.

    Attributes:
        car_: (p,): correlation-adjusted marginal correlations.
        coef_: (p,).
        intercept_: A number.
        feature_importances_: The squares of ``car_``, for ``SelectFromModel``.
    """

    # For instances that were saved without them.
    lam: float | str | None = None
    lam_var: float | None = 0

    def __init__(self, *, lam: float | str | None = None, lam_var: float | None = 0) -> None:
        self.lam = lam
        self.lam_var = lam_var

    def fit(self, X: Any, y: Any) -> "ShrinkageRegression":
        """Fit to ``X`` of shape (n, p) and one value per row."""
        x, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=3)
        with jax.enable_x64(True):
            model = shrinkage_regression(
                x, y.astype(np.float64), lam=self.lam, lam_var=self.lam_var
            )
        self.car_, self.coef_ = np.array(model.car), np.array(model.coef)
        self.intercept_, self.feature_importances_ = float(model.intercept), self.car_**2
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The fitted value of each row."""
        return _linear(self, X)
