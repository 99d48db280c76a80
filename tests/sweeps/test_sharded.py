"""Every public function on two devices, in processes of their own, since they could hang."""

import pytest

from tests.helpers import finish, start_python
from tests.public_functions import CASES, LOWERED_ONLY

NAMES, GROUPS = list(CASES | LOWERED_ONLY), 16


@pytest.mark.parametrize("group", range(GROUPS))
def test_sharded_equals_unsharded(group):
    finish(start_python("-m", "tests.sweeps.sharded", *NAMES[group::GROUPS]), seconds=600)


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
