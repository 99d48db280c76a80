"""Limited translation: no estimate moves further from its sample value than most others do."""

import jax.numpy as jnp
from jax import Array

from .._core.inputs import check_shape
from .._core.numerics import quantile
from .._core.requirements import require


def limit_translation(sample: Array, shrunk: Array, protect: Array) -> Array:
    """Cap each move from ``sample`` to ``shrunk`` at the (1 - protect) quantile of all moves."""
    check_shape("protect", protect, ())
    require((protect >= 0) & (protect <= 1), "protect must lie in [0, 1].")
    if sample.size == 0:
        return sample
    move = sample - shrunk
    limit = jnp.where(protect == 1, 0, quantile(jnp.abs(move), 1 - protect))
    # Without protection the largest move equals the limit, and must keep its own gradient.
    return jnp.where(protect == 0, shrunk, sample - jnp.clip(move, -limit, limit))
