import pytest

from tests.helpers import finish, start_python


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
    finish(start_python("-m", "tests.core.on_two_devices", check))
