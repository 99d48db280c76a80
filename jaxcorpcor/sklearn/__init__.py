"""A covariance estimator, an imputer, a classifier and a regressor. Needs the ``sklearn`` extra."""

from .._core.docstrings import fill_arguments
from .._core.extras import needs_extra
from .._models.lda import shrinkage_lda
from .._models.regression import shrinkage_regression
from .._shrinkage.fit import shrinkage_fit

with needs_extra("sklearn"):
    from ._covariance import ShrinkageCovariance
    from ._imputer import ShrinkageImputer
    from ._linear import ShrinkageLDA, ShrinkageRegression

__all__ = ["ShrinkageCovariance", "ShrinkageImputer", "ShrinkageLDA", "ShrinkageRegression"]

_estimators = [globals()[name] for name in __all__]
fill_arguments(_estimators, (shrinkage_fit, shrinkage_lda, shrinkage_regression))
for _estimator in _estimators:
    _estimator.__module__ = __name__  # for their pickles
