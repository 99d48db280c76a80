import pytest
from sklearn.utils.estimator_checks import check_estimator

from jaxcorpcor.sklearn import (
    ShrinkageCovariance,
    ShrinkageImputer,
    ShrinkageLDA,
    ShrinkageRegression,
)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_passes_the_checks_of_scikit_learn():
    results = check_estimator(ShrinkageCovariance())
    assert sum(result["status"] == "passed" for result in results) > 30


@pytest.mark.parametrize(
    "model", [ShrinkageImputer(), ShrinkageLDA(), ShrinkageRegression()], ids=repr
)
def test_scikit_learns_checks(model):
    assert any(r["status"] == "passed" for r in check_estimator(model, on_skip=None))
