"""Every public function on the default device, against float64 by the CPU's own code."""

import itertools
import operator
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcorpcor as jc
from jaxcorpcor._core.device.backend import autotuning_options, known_cpu, quick_options
from tests.helpers import weighted_sum
from tests.public_functions import CASES, LARGER, LOWERED_ONLY, hard_inputs

TABLE = LARGER | LOWERED_ONLY | CASES  # the slowest first
TOLERANCES = {"float32": 2e-3, "float64": 1e-5}  # relative to the largest entry of each field
_LEAST = {"float32": 0.1, "float64": 1e-3}  # stands in for that, where a field is all but 0
_HUGE = 1e13  # from here on a value, such as a condition number, means only that
# Their objectives are so flat that float32 finds the optimum, and so its slope, to fewer digits.
_FLAT = {"corshrink_vector-mode", "corshrink_vector-nonparametric", "invcor_shrink-likelihood"}
_FLAT_TOLERANCE = 0.05
_RANDOM = {"shrinkage_fit-sample"}  # A key gives other numbers in float32.
# Gradients take most of the time to compile. At the small size they are for the functions whose
# derivatives go through an accelerator's own code.
_OWN_DERIVATIVES = {*LARGER, "cor-pairwise", "corshrink_data", "pooled_cor"}
_PLAIN = 2  # inputs, before the hard ones, which float32 need not resolve
_NUMBER = 0.3
_used = itertools.count(1)


def _inputs(name: str) -> np.ndarray:
    """Values that float32 holds exactly."""
    plain = [TABLE[name].make(seed) for seed in range(_PLAIN)]
    return np.stack(plain + hard_inputs(plain[0])).astype(np.float32)


def _fields(result: Any) -> list:
    """Without the weights of a mixture, whose neighbouring components are interchangeable."""
    leaves = jax.tree.leaves(result, lambda part: isinstance(part, jc.Prior))
    return [leaf for leaf in leaves if hasattr(leaf, "dtype") and leaf.dtype.kind in "fb"]


def _program(name: str, small: bool, mapped: bool) -> Any:
    """It gives the gradient, if that is wanted, and the fields."""
    if next(_used) % 20 == 0:  # Each kernel holds memory maps, and a process may have only so many.
        jax.clear_caches()

    def loss(a: jax.Array) -> tuple[jax.Array, list]:
        fields = _fields(TABLE[name].call(a, _NUMBER))
        return jnp.asarray(weighted_sum(fields), a.dtype), fields

    def fn(a: jax.Array) -> tuple:
        wanted = not small or name in _OWN_DERIVATIVES
        return jax.grad(loss, has_aux=True)(a) if wanted else (None, loss(a)[1])

    options = quick_options() if jax.default_backend() == "cpu" else autotuning_options(())
    return jax.jit(jax.vmap(fn) if mapped else fn, compiler_options=options)


def reference(name: str, small: bool) -> list:
    """For each input, in a process that runs the CPU's code."""
    with jax.enable_x64(True), known_cpu(True):
        return jax.device_get(list(map(_program(name, small, False), _inputs(name).astype(float))))


def _error(found: Any, expected: Any, dtype: str) -> float:
    errors = [0.0]
    for pair in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        a, b = (np.clip(np.asarray(v, float), -_HUGE, _HUGE) for v in pair)
        if not np.array_equal(np.isnan(a), np.isnan(b)):
            return np.inf
        a, b = np.nan_to_num(a), np.nan_to_num(b)
        errors.append(np.abs(a - b).max(initial=0) / np.abs(b).max(initial=_LEAST[dtype]))
    return float(max(errors))


def errors(name: str, expected: list, small: bool) -> dict[str, dict[str, float]]:
    """By precision: of a direct call, and of the values and the gradients under ``vmap``.

    At the small size the direct call is in float32 alone, and ``vmap`` in float64.
    """
    found: dict[str, dict[str, float]] = {dtype: {} for dtype in TOLERANCES}
    for dtype in ["float64"] + ["float32"] * (name not in _RANDOM):
        inputs, own = _inputs(name).astype(dtype), found[dtype]
        with jax.enable_x64(dtype == "float64"), warnings.catch_warnings(action="ignore"):
            if not small or dtype == "float32":
                direct = _fields(TABLE[name].call(inputs[0], _NUMBER))
                own["value"] = _error(direct, expected[0][1], dtype)
            if small and dtype == "float32":
                continue
            both = jax.device_get(_program(name, small, True)(inputs))
        members = [jax.tree.map(operator.itemgetter(i), both) for i in range(len(inputs))]
        plain, hard = slice(_PLAIN), slice(_PLAIN, None if dtype == "float64" else 0)
        for kind, part, which in (("gradient", 0, plain), ("vmap", 1, plain), ("hard", 1, hard)):
            pair = [[member[part] for member in side[which]] for side in (members, expected)]
            if jax.tree.leaves(pair):
                own[kind] = _error(*pair, dtype)
    return {dtype: own for dtype, own in found.items() if own}


def faults(name: str, found: dict[str, dict[str, float]]) -> list[str]:
    """The errors that are too large, in words."""
    flat = {("float32", "gradient"): _FLAT_TOLERANCE} if name in _FLAT else {}
    return [
        f"{dtype} {kind} {error:.0e}"
        for dtype, kinds in found.items()
        for kind, error in kinds.items()
        if error > flat.get((dtype, kind), TOLERANCES[dtype])
    ]
