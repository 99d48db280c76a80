"""Every public function as users run it, against its float64 value."""

import pytest

from tests.helpers import finish, start_python
from tests.sweeps.as_users import RULES

GROUPS = 6


@pytest.mark.parametrize("group", range(GROUPS))
def test_float32_with_default_settings_equals_float64(group):
    names, defaults = list(RULES)[group::GROUPS], {"JAX_DISABLE_MOST_OPTIMIZATIONS": "0"}
    finish(start_python("-m", "tests.sweeps.as_users", *names, **defaults), seconds=600)
