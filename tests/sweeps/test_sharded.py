"""Every public function on two devices, in processes of their own, since they could hang."""

import pytest

from tests.helpers import finish, start_python
from tests.public_functions import CASES, LOWERED_ONLY

# One for each thing that a mesh can break: a dense and a wide fit, a derivative by hand, an
# iterated solver, a rare branch, a sort, a state, factorisations that wait for each other, an FFT.
FIXED = [
    *("cov_shrink", "shrinkage_fit-log_prob", "gaussian_fit-whiten", "corshrink_matrix"),
    *("cor-pairwise", "cor-spearman", "running_update", "shrinkage_cca", "pair_counts-serial"),
]
REST, GROUPS = [name for name in CASES | LOWERED_ONLY if name not in FIXED], 16


def check(names):
    output = finish(start_python("-m", "tests.sweeps.sharded", *names), seconds=900)
    assert set(names) <= set(output.split())


@pytest.mark.parametrize("half", range(2))
def test_sharded_equals_unsharded(half):
    check(FIXED[half::2])


@pytest.mark.exhaustive
@pytest.mark.parametrize("group", range(GROUPS))
def test_every_other_function_too(group):
    check(REST[group::GROUPS])


@pytest.mark.parametrize(
    "check",
    [
        "nothing_of_the_datas_size_is_gathered",
        "results_keep_their_axes",
        "running_statistics_pool_over_devices",
        "batched_takes_sharded_datasets",
    ],
)
def test_on_two_devices(check):
    finish(start_python("-m", "tests.sweeps.on_two_devices", check))
