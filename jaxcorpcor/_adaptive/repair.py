"""From shrunk pairs to a correlation matrix."""

import jax.numpy as jnp
from jax import Array

from .._core import limits
from .._core.device.reductions import count, total
from .._core.inputs import choose
from .._core.numerics import clip, divide, sqrt, with_diagonal
from .._linalg.floor import column_floors, invertible, is_above
from .._linalg.nearest import NearestCorrelation, eigenvalue_floor, nearest_unchecked

AUTO = "auto"
# Noise whose rows have the norm s moves eigenvalues by up to 2s (Wigner).
_REACH, _HIGHEST_FLOOR = 2, 0.9

Floor = Array | str | None


def check_floor(r: Array, repair: bool, min_eigenvalue: Floor) -> Floor:
    """A number, ``AUTO``, or None for no repair."""
    if not repair:
        if min_eigenvalue is not None:
            raise ValueError("min_eigenvalue has no effect with repair=False. Pass only one.")
        return None
    limits.ITERATED.check("CorShrink, unless repair=False,", len(r))
    if min_eigenvalue is None or isinstance(min_eigenvalue, str):
        return choose("min_eigenvalue, if not a number,", min_eigenvalue or AUTO, (AUTO,))
    # 0 stands for the least floor at which a Cholesky factorisation succeeds.
    return clip(eigenvalue_floor(r, min_eigenvalue), eigenvalue_floor(r, None), 1)


def repaired(
    m: Array, z_sd: Array, r: Array, floor: Array | str, max_steps: int
) -> tuple[NearestCorrelation, Array]:
    """``m`` with no eigenvalue below the floor, and that floor. ``r`` is m before shrinkage."""
    # An empty column holds only the prior's mean, and gives that up before it moves the others.
    empty = jnp.all(with_diagonal(jnp.isnan(r), True), axis=0)
    unknown = empty[:, None] | empty[None, :]
    bare = with_diagonal(jnp.where(unknown, 0, m), 1)
    if not isinstance(floor, str):
        return nearest_unchecked(jnp.where(is_above(m, floor), m, bare), floor, max_steps), floor
    variances = jnp.where(unknown, 0, z_sd * (1 - m**2)) ** 2
    noise = sqrt(divide(total(variances), count(~empty, m.dtype)))
    usual = jnp.minimum(_REACH * noise, _HIGHEST_FLOOR)
    floors = column_floors(bare, usual, eigenvalue_floor(m, None))
    cor = invertible(jnp.where(is_above(m, floors), m, bare), floors)
    return NearestCorrelation(cor, jnp.array(True), jnp.int32(0)), jnp.min(floors)
