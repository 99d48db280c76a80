import os
from pathlib import Path

import jax
import numpy as np
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(params=[np.float64, np.float32], ids=["float64", "float32"])
def dtype(request):
    return request.param


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and of reference values derived from it."""
    if "JAXCORPCOR_TEST_DATA" not in os.environ:
        pytest.skip("set JAXCORPCOR_TEST_DATA to the folder with data/ and reference/")
    return Path(os.environ["JAXCORPCOR_TEST_DATA"])


@pytest.fixture(autouse=True)
def _optimization(request):
    """Compiling is most of the suite's time, so only tests marked `optimized` pay for all of it."""
    optimized = request.node.get_closest_marker("optimized") is not None
    jax.config.update("jax_disable_most_optimizations", not optimized)
    if optimized:
        jax.clear_caches()


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled kernel holds memory maps, and a process may have only so many."""
    yield
    jax.clear_caches()
