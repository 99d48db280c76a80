"""The fit by EM and its conditional means as an imputer."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn.base import (
    BaseEstimator,
    OneToOneFeatureMixin,
    TransformerMixin,
)
from sklearn.utils.validation import check_is_fitted, validate_data

from .._core.compiled import Data, compiled
from .._gaussian.dense import Dense
from .._gaussian.known import gaussian
from .._shrinkage.em.observed import given_many
from .._shrinkage.fit import shrinkage_fit
from ._shared import padded_like, row_weights, warn_unless

_RIDGE = 1e-11
_INVERTIBLE = 1e-4  # a λ from which inverses keep eight digits


@compiled
def _by_blocks(x: Data, cor: Data, mean: Data, sd: Data) -> Array:
    seen = ~jnp.isnan(x)
    z = given_many(cor, (x - mean[None, :]) / sd[None, :], seen)[0]
    return jnp.where(seen, x, mean[None, :] + sd[None, :] * z)


class ShrinkageImputer(TransformerMixin, BaseEstimator):
    """Fill each missing cell with its mean given the rest of its row, in float64.

    The model is the normal distribution of :func:`jaxcorpcor.shrinkage_fit` with ``missing="em"``.
    Variances are not shrunk, so the units of the columns do not matter. A fit to complete data with
    more columns than rows holds their span, but not the rows.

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
        missing, w = "em" if np.isnan(x).any() else "error", row_weights(x, sample_weight)
        with jax.enable_x64(True):
            fit = jax.device_get(
                shrinkage_fit(padded_like(x, w), lam=self.lam, lam_var=0, w=w, missing=missing)
            )
        warn_unless(fit.converged, fit.steps)
        self.location_, self.lam_ = np.array(fit.mean), float(fit.lam)
        # Constant and empty columns are uncorrelated with the rest, so any variance serves.
        self._fit = dataclasses.replace(
            fit,
            mean=np.nan_to_num(fit.mean),
            var=np.where(fit.var > 0, fit.var, 1),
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
                x[rows] = self._filled(x[rows])
        return x[:, kept]

    def _filled(self, x: np.ndarray) -> Any:
        fit = self._fit
        if self.lam_ <= _RIDGE:  # Collinear columns get their limit, and no other value changes.
            cov = fit.cov() + np.diag(_RIDGE * fit.var)
            return gaussian(cov, mean=fit.mean).condition(x).mean
        if self.lam_ < _INVERTIBLE or not isinstance(fit._form, Dense):
            return fit.condition(x).mean
        return _by_blocks(x, fit.cor(), fit.mean, np.sqrt(fit.var))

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
