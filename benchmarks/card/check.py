"""Every public function on the default device, against float64 by the CPU's own code."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorpcor._core.device.backend import autotuning_options, quick_options
from tests.helpers import weighted_sum
from tests.public_functions import CASES, LARGER, LOWERED_ONLY, hard_inputs

TABLE = LARGER | LOWERED_ONLY | CASES  # the slowest first
TOLERANCES = {"float32": 2e-3, "float64": 1e-5}  # relative to the largest entry of each field
_PLAIN = 2  # inputs, before the hard ones, which float32 need not resolve
_NUMBER = 0.3


def _inputs(name: str) -> np.ndarray:
    """Values that float32 holds exactly."""
    plain = [TABLE[name].make(seed) for seed in range(_PLAIN)]
    return np.stack(plain + hard_inputs(plain[0])).astype(np.float32)


def _fields(result: Any) -> list:
    """Without the weights of a mixture, whose neighbouring components are interchangeable."""
    result = result._replace(prior=None) if hasattr(result, "prior") else result
    return [leaf for leaf in jax.tree.leaves(result) if leaf.dtype.kind in "fb"]


def _with_gradient(name: str, mapped: bool) -> Any:
    def loss(a: jax.Array) -> tuple[jax.Array, list]:
        fields = _fields(TABLE[name].call(a, _NUMBER))
        return jnp.asarray(weighted_sum(fields), a.dtype), fields

    fn = jax.grad(loss, has_aux=True)
    options = quick_options() if jax.default_backend() == "cpu" else autotuning_options(())
    return jax.jit(jax.vmap(fn) if mapped else fn, compiler_options=options)


def reference(name: str) -> list:
    """The gradient and the value for each input."""
    jax.clear_caches()
    with jax.enable_x64(True):
        return jax.device_get(list(map(_with_gradient(name, False), _inputs(name).astype(float))))


def _error(found: Any, expected: Any) -> float:
    errors = [0.0]
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        a, b = np.asarray(a, float), np.asarray(b, float)
        known = np.isfinite(b)
        if not np.array_equal(a[~known], b[~known], equal_nan=True):
            return np.inf
        # A field that is only rounding, as a gradient that should be 0 is, has no scale of its own.
        scale = np.abs(b[known]).max(initial=TOLERANCES["float32"])
        errors.append(np.nan_to_num(np.abs(a[known] - b[known]), nan=np.inf).max(initial=0) / scale)
    return float(max(errors))


def errors(name: str, expected: list) -> dict[str, dict[str, float]]:
    """By precision: of a direct call, and of the values and the gradients under ``vmap``."""
    jax.clear_caches()
    found = {}
    for dtype in TOLERANCES:
        inputs = _inputs(name).astype(dtype)
        with jax.enable_x64(dtype == "float64"), warnings.catch_warnings(action="ignore"):
            direct = _fields(TABLE[name].call(inputs[0], _NUMBER))
            gradients, values = jax.device_get(_with_gradient(name, True)(inputs))
        values = [[field[i] for field in values] for i in range(len(inputs))]
        found[dtype] = {
            "value": _error(direct, expected[0][1]),
            "vmap": _error(values[:_PLAIN], [value for _, value in expected[:_PLAIN]]),
            "gradient": _error(list(gradients[:_PLAIN]), [slope for slope, _ in expected[:_PLAIN]]),
        }
    found["float64"]["hard inputs"] = _error(values, [value for _, value in expected])
    return found


def faults(found: dict[str, dict[str, float]]) -> list[str]:
    """The errors that are too large, in words."""
    return [
        f"{dtype} {kind} {error:.0e}"
        for dtype, kinds in found.items()
        for kind, error in kinds.items()
        if error > TOLERANCES[dtype]
    ]
