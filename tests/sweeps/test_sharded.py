"""Every public function on two devices, in processes of their own, since they could hang."""

import pytest

from tests.helpers import finish, start_python
from tests.public_functions import CASES, LOWERED_ONLY

NAMES, GROUPS = list(CASES | LOWERED_ONLY), 16


@pytest.mark.parametrize("group", range(GROUPS))
def test_sharded_equals_unsharded(group):
    finish(start_python("-m", "tests.sweeps.sharded", *NAMES[group::GROUPS]), seconds=600)
