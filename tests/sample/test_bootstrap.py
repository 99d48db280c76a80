import functools

import jax
import numpy as np
import pytest

import jaxcorpcor as jc
from tests.helpers import assert_close

KEY = jax.random.key(0)
pairwise = functools.partial(jc.cor, use="pairwise")


def normal_pairs(n, rho):
    return np.random.default_rng(0).multivariate_normal([0, 0], [[1, rho], [rho, 1]], n)


@pytest.mark.parametrize("rho", [0.6, -0.6])
def test_equals_fishers_standard_error_for_either_sign(rho):
    se = jc.bootstrap_se(KEY, jc.cor, normal_pairs(1000, rho), replicates=1000)
    assert_close(se, (1 - np.eye(2)) / np.sqrt(997), 0.1)


def test_copies_within_a_group_add_no_information():
    x = normal_pairs(200, 0.3)
    copies = np.tile(x, (4, 1))
    groups = [f"g{i:03}" for i in range(200)] * 4
    expected = jc.bootstrap_se(KEY, jc.cor, x)
    assert_close(jc.bootstrap_se(KEY, jc.cor, copies, groups=groups), expected, 1e-10)


def test_unequal_groups_equal_a_slow_bootstrap():
    x = normal_pairs(120, 0.5)
    groups = np.sort(np.random.default_rng(1).integers(0, 30, 120))
    members = [x[groups == g] for g in np.unique(groups)]
    draws = np.random.default_rng(2).integers(0, len(members), (2000, len(members)))
    z = [np.arctanh(np.corrcoef(np.vstack([members[i] for i in d]).T)[0, 1]) for d in draws]
    se = jc.bootstrap_se(KEY, pairwise, x, groups=groups, replicates=2000)
    assert se[0, 1] == pytest.approx(np.std(z), rel=0.08)
    weighted = functools.partial(jc.cor_shrink, lam=0)
    same = jc.bootstrap_se(KEY, weighted, x, groups=groups, replicates=2000, pass_weights=True)
    assert_close(same, se, 1e-10)
    for needs_complete_rows in (jc.cor, jc.pcor_shrink):
        with pytest.raises(ValueError, match="pass_weights"):
            jc.bootstrap_se(KEY, needs_complete_rows, x, groups=groups)


def test_memory_does_not_grow_with_the_replicates():
    def size(replicates):
        program = jax.jit(lambda x: jc.bootstrap_se(KEY, jc.cor, x, replicates=replicates))
        return program.lower(np.zeros((200, 100))).compile().memory_analysis().temp_size_in_bytes

    assert size(1000) < 1.1 * size(10)


def test_bad_groups():
    x = normal_pairs(4, 0)
    for groups, message in (
        ([1, 2], "2 labels"),
        ([1] * 4, "at least 2"),
        ([1, 2, np.nan, 2], "missing"),
    ):
        with pytest.raises(ValueError, match=message):
            jc.bootstrap_se(KEY, jc.cor, x, groups=groups)
