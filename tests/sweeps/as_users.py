"""A script, so that no setting of the tests reaches it: float32, x64 off and XLA's defaults.

Each named case must give its float64 value, and no warning.
"""

import contextlib
import sys
import traceback
import warnings

import jax
import numpy as np

import jaxcorpcor as jc
from tests.helpers import assert_close
from tests.public_functions import CASES, LOWERED_ONLY, gappy
from tests.sweeps.symmetries import KEEP_GAPS, SYMMETRIES, Rule


def pairwise(x):
    return jc.cor(x, use="pairwise")


def datasets(seed):
    return np.stack([gappy(10 * seed + i) for i in range(5)])


RULES = {
    name: (case.make, SYMMETRIES[name]._replace(call=SYMMETRIES[name].call or case.call))
    for name, case in (CASES | LOWERED_ONLY).items()
} | {"batched": (datasets, Rule("gnp", "gpp", 0, lambda a, t: jc.batched(pairwise, a)))}


@contextlib.contextmanager
def in_float64():
    """With few optimisations, which is quicker and is less likely to share a miscompilation."""
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        with jax.enable_x64(True):
            yield
    finally:
        jax.config.update("jax_disable_most_optimizations", False)


def check(name):
    make, rule = RULES[name]

    def values(a):
        result = rule.call(a, 0.3)
        assert np.all(getattr(result, "converged", True))
        floats = {leaf.dtype for leaf in jax.tree.leaves(result) if leaf.dtype.kind == "f"}
        assert floats <= {a.dtype}
        return np.asarray(rule.read(result), float)

    for seed in range(3):
        a = make(seed).astype(np.float32)
        with in_float64():
            expected = values(a.astype(float))
        assert_close(values(a), expected, rule.float32, nan=name in KEEP_GAPS)


if __name__ == "__main__":
    assert not jax.config.jax_enable_x64 and not jax.config.read("jax_disable_most_optimizations")
    warnings.simplefilter("error", UserWarning)
    failed = []
    for name in sys.argv[1:]:
        print(name, flush=True)
        try:
            check(name)
        except (AssertionError, UserWarning):
            traceback.print_exc()
            failed.append(name)
    assert not failed, failed
