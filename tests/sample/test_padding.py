import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcorpcor as jc
from tests.helpers import assert_close, count_compilations, data

DATASETS = [data(n, 4, n) for n in (9, 5, 7)]


def test_a_padded_batch_equals_each_dataset_alone():
    with count_compilations() as compilations:
        x, w = jc.pad_rows(iter(DATASETS))
    assert not compilations
    assert np.array_equal(w, ~np.isnan(x[:, :, 0])) and w.sum(axis=1).tolist() == [9, 5, 7]
    together = jax.vmap(lambda x, w: jc.cov_shrink(x, w=w))(x, w)
    assert_close(together, [jc.cov_shrink(one) for one in DATASETS], 1e-10)


def test_dtypes_and_devices():
    with jax.enable_x64(False):
        assert jc.pad_rows(DATASETS).x.dtype == np.float64
    mixed = jc.pad_rows([jnp.ones((2, 4), jnp.float32), np.ones((0, 4), np.float32)])
    assert isinstance(mixed.x, jax.Array) and mixed.x.dtype == mixed.w.dtype == np.float32
    assert np.array_equal(mixed.w, [[1, 1], [0, 0]])


@pytest.mark.parametrize(
    ("datasets", "message"),
    [
        ([], "at least one"),
        (3, "must be a list"),
        (DATASETS[0], r"datasets\[0\] must have shape \(n, p\)"),
        ([x.T for x in DATASETS], r"datasets\[1\] has 5 columns.*transpose"),
        ([pd.DataFrame(DATASETS[0]), pd.DataFrame(DATASETS[1]).iloc[:, ::-1]], "in order"),
        ([DATASETS[0], [["a"] * 4]], r"datasets\[1\] holds text"),
    ],
    ids=["empty", "number", "one", "transposed", "reordered", "text"],
)
def test_bad_input_is_named(datasets, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jc.pad_rows(datasets)
