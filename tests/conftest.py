import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

from jaxcorpcor._core.device import backend

# The workers, and the processes that they start, share any card.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

# XLA's plainer CPU code generator compiles more than twice as fast. XLA aborts on a flag that it
# does not know, so it is tried first. Processes that the tests start use the default generator.
QUICK = {"XLA_FLAGS": os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"}
probe = [sys.executable, "-c", "import jax; jax.devices('cpu')"]
with pytest.MonkeyPatch.context() as patch:
    if subprocess.run(probe, env=os.environ | QUICK, capture_output=True).returncode == 0:
        patch.setenv("XLA_FLAGS", QUICK["XLA_FLAGS"])
    jax.numpy.zeros(1).block_until_ready()

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
if jax.default_backend() != "cpu":  # for the tests' own products; ours are checked when lowered
    jax.config.update("jax_default_matmul_precision", "highest")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cpu") and not backend.on_cpu():
        pytest.skip("it is about a CPU's own code")


@pytest.fixture
def as_accelerator():
    with backend.as_accelerator():
        yield


@pytest.fixture(autouse=True, scope="session")
def _compile_each_program_once(tmp_path_factory):
    """Modules and workers share their compiled code. JAXCORPCOR_TEST_CACHE keeps it across runs."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    jax.config.update("jax_compilation_cache_dir", os.getenv("JAXCORPCOR_TEST_CACHE", str(folder)))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()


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
