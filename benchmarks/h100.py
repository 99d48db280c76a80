"""An H100 to compile for, on a machine without one. It needs JAX's CUDA plugin and the toolkit."""

import functools
import shutil
import subprocess
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental import topologies

_DESCRIPTION = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448 shared_memory_per_core: 233472 threads_per_core_limit: 2048
  core_count: 132 fpus_per_core: 128
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 clock_rate_ghz: 1.98
  device_memory_size: 84978434048 cuda_compute_capability { major: 9 }
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 10 }
device_description_str: "NVIDIA H100 80GB HBM3"
"""


@functools.cache
def device() -> Any:
    """The device, which can run nothing."""
    found = topologies.get_topology_desc(
        platform="cuda", target_config=_DESCRIPTION, topology="1x1x1"
    )
    return found.devices[0]


def compile_for_it(fn: Callable[[Any], Any], shape: tuple[int, ...]) -> Any:
    """``fn`` of a float32 array."""
    make = getattr(jax.sharding, "make_single_device_sharding", None)  # which older JAX lacks
    sharding = (make or jax.sharding.SingleDeviceSharding)(device())
    return jax.jit(fn).lower(jax.ShapeDtypeStruct(shape, "float32", sharding=sharding)).compile()


def has_toolkit() -> bool:
    """Whether the CUDA 13 toolkit is installed, so that nothing but the plugin can be missing."""
    nvcc = shutil.which("nvcc") or shutil.which("/usr/local/cuda/bin/nvcc")
    return nvcc is not None and b"release 13" in subprocess.check_output([nvcc, "--version"])


def why_not() -> str | None:
    """What keeps this machine from compiling for it, if anything."""
    try:
        compile_for_it(jax.numpy.exp, (2,))
    except Exception as error:  # the plugin, the toolkit and XLA each have errors of their own
        cause = str(error).splitlines()[0]
        return f"XLA's GPU compiler needs Linux, jax-cuda13-plugin and the CUDA 13 toolkit: {cause}"
    return None
