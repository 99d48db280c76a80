"""The comparison that the other tests rest on refuses what it should."""

import numpy as np
import pytest

from tests.helpers import assert_close

COV = np.array([[1e8, 0.5], [0.5, 1e-8]])


@pytest.mark.parametrize(
    ("actual", "expected", "options"),
    [
        (COV * [[1, 1], [1, 2]], COV, {}),
        (COV * np.eye(2), COV, {}),
        ([1e9, 1, 1.01], [1e9, 1, 1], {}),
        ([np.nan, 1], [np.nan, 1], {}),
        ([np.nan, 1], [1, np.nan], {"nan": True}),
        ([np.nan, 1], [1, 1], {"nan": True}),
        ([1, 1], [np.inf, 1], {}),
        ([[1, 1]], [1, 1], {}),
    ],
)
def test_a_difference_is_found(actual, expected, options):
    with pytest.raises(AssertionError):
        assert_close(actual, expected, 1e-4, **options)


def test_rounding_is_allowed():
    assert_close(COV * (1 + 1e-5), COV, 1e-4)
    assert_close([np.nan, np.inf, 1e-5, 1], [np.nan, np.inf, 0, 1], 1e-4, nan=True)
