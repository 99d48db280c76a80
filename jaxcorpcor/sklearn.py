"""A scikit-learn covariance estimator. Needs the ``sklearn`` extra."""

from typing import Any

import jax
import numpy as np

from ._extras import needs_extra
from ._shrinkage.fit import shrinkage_fit

with needs_extra("sklearn"):
    from sklearn.covariance import EmpiricalCovariance
    from sklearn.utils.validation import validate_data

__all__ = ["ShrinkageCovariance"]


class ShrinkageCovariance(EmpiricalCovariance):
    """James-Stein shrinkage of correlations and variances, computed in float64.

    ``lam``, ``lam_var`` and ``missing`` are those of :func:`jaxcorpcor.shrinkage_fit`. The
    inherited ``score`` and ``mahalanobis`` take complete rows.

    Attributes:
        location_: The column means.
        covariance_: The shrunk covariance.
        precision_: Its inverse, or None without ``store_precision``.
        lam_: The intensity used for the correlations.
        lam_var_: The intensity used for the variances.
    """

    def __init__(
        self,
        *,
        lam: float | None = None,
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

    def fit(self, X: Any, y: Any = None) -> "ShrinkageCovariance":
        """Fit to ``X`` of shape (n, p); ``y`` is ignored."""
        finite = "allow-nan" if self.missing == "em" else True
        x = validate_data(self, X, dtype=np.float64, ensure_min_samples=2, ensure_all_finite=finite)
        with jax.enable_x64(True):
            fit = shrinkage_fit(x, lam=self.lam, lam_var=self.lam_var, missing=self.missing)
            self.covariance_ = np.array(fit.cov())
            self.location_ = np.array(fit.mean)
            self.lam_, self.lam_var_ = float(fit.lam), float(fit.lam_var)
            self.precision_ = None
            if self.store_precision and np.all(np.asarray(fit.var) > 0):
                self.precision_ = np.array(fit.invcov())
            elif self.store_precision:
                self.precision_ = np.linalg.pinv(self.covariance_, hermitian=True)
        return self
