"""The classifier and the regressor, which both predict by ``X @ coef_.T + intercept_``."""

from typing import Any

import jax
import numpy as np
from scipy.special import log_softmax
from sklearn.base import (
    BaseEstimator,
    ClassifierMixin,
    MultiOutputMixin,
    RegressorMixin,
)
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from .._models.lda import weighted_lda
from .._models.regression import weighted_regression
from ._shared import counted_rows, padded_like, row_weights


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
        lam_var: As in :func:`jaxcorpcor.shrinkage_lda`.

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

    def __init__(self, *, lam: float | str | None = None, lam_var: float | None = 0) -> None:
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
        w = row_weights(x, sample_weight)
        classes = np.unique(y[w[: len(y)] > 0])
        if len(classes) < 2:
            raise ValueError("y holds one class, and at least two are needed.")
        labels = np.minimum(np.searchsorted(classes, y), len(classes) - 1)
        rows = padded_like(x, w), padded_like(labels, w), w, counted_rows(w, len(classes) + 1)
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


class ShrinkageRegression(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """The regression of :func:`jaxcorpcor.shrinkage_regression` for scikit-learn, in float64.

    Always give ``SelectFromModel`` and ``RFE`` the option
    ``importance_getter="feature_importances_"``. Otherwise they read ``coef_``, which depends on
    the units of the columns.

    Args:
        lam: As in :func:`jaxcorpcor.shrinkage_regression`.
        lam_var: As in :func:`jaxcorpcor.shrinkage_regression`.

    Attributes:
        car_: The correlation of y with each whitened variable, in the shape of ``coef_``.
        coef_: The coefficients, of shape (p,), or (k, p) for k responses.
        intercept_: The constant.
        feature_importances_: The squares of ``car_``, summed over the responses.

    Example:
        >>> model = jc.sklearn.ShrinkageRegression(lam=0.5).fit([[1], [2], [3]], [2, 4, 6])
        >>> print(model.car_)
        [0.5]
    """

    # For instances that were saved without them.
    lam: float | str | None = None
    lam_var: float | str | None = 0

    def __init__(
        self, *, lam: float | str | None = None, lam_var: float | str | None = "auto"
    ) -> None:
        self.lam = lam
        self.lam_var = lam_var

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "ShrinkageRegression":
        """Fit the regression.

        Args:
            X: Complete data of shape (n, p).
            y: The response, of shape (n,), or k of them, of shape (n, k).
            sample_weight: One non-negative weight per row. A weight of 2 counts as two rows.

        Returns:
            This estimator.

        Example:
            >>> model = jc.sklearn.ShrinkageRegression(lam=0.5).fit([[1], [2], [3]], [2, 4, 6])
            >>> print(model.coef_)
            [1.]
        """
        x, y = validate_data(
            self, X, y, dtype=np.float64, y_numeric=True, multi_output=True, ensure_min_samples=3
        )
        w = row_weights(x, sample_weight)
        rows = padded_like(x, w), padded_like(y.astype(np.float64), w), w, counted_rows(w, 3)
        with jax.enable_x64(True):
            model = weighted_regression(*rows, self.lam, self.lam_var)
        self.car_, self.coef_ = np.array(model.car).T, np.array(model.coef).T
        self.intercept_ = np.array(model.intercept)[()]
        self.feature_importances_ = np.sum(np.atleast_2d(self.car_) ** 2, axis=0)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The fitted value of each row, ``X @ coef_.T + intercept_``.

        Args:
            X: Rows of shape (m, p).

        Returns:
            One value per row and response.

        Example:
            >>> model = jc.sklearn.ShrinkageRegression(lam=0.5).fit([[1], [2], [3]], [2, 4, 6])
            >>> print(model.predict([[2], [4]]))
            [4. 6.]
        """
        return _linear(self, X)
