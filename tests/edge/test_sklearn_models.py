import numpy as np
import pytest
from sklearn.feature_selection import SelectFromModel
from sklearn.utils.estimator_checks import check_estimator

import jaxcorpcor as jc
from jaxcorpcor.sklearn import ShrinkageLDA, ShrinkageRegression
from tests.helpers import assert_close, data


@pytest.mark.parametrize("model", [ShrinkageLDA(), ShrinkageRegression()], ids=repr)
def test_scikit_learns_checks(model):
    assert any(r["status"] == "passed" for r in check_estimator(model, on_skip=None))


def test_they_equal_the_functions_and_rank_variables():
    x = data(30, 40)
    labels = (x[:, 3] > np.median(x[:, 3])).astype(int)
    _, coef, intercept = map(np.asarray, jc.shrinkage_lda(x, labels, classes=2))
    odds = np.exp(x @ (coef[1] - coef[0]) + intercept[1] - intercept[0])
    model = ShrinkageLDA().fit(x, np.array(["a", "b"])[labels])
    assert_close(model.predict_proba(x)[:, 1], odds / (1 + odds), 1e-9)
    best = SelectFromModel(
        ShrinkageRegression(), max_features=1, importance_getter="feature_importances_"
    )
    assert best.fit(x, x[:, 3]).get_support(indices=True) == [3]
