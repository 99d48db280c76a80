"""The normal log-density of rows with missing cells."""

import math

import jax.numpy as jnp
from jax import Array, lax

from .._core.control import map_blocks, rarely
from .._core.device.backend import vmap_width
from .._core.numerics import diagonal_mask


def _log_density(cor: Array, z: Array, count: Array) -> Array:
    factor = jnp.linalg.cholesky(cor)
    white = lax.linalg.triangular_solve(factor, z.T, left_side=True, lower=True)
    constant = 2 * jnp.sum(jnp.log(jnp.diagonal(factor))) + count * math.log(2 * math.pi)
    return -(jnp.sum(white**2, axis=0) + constant) / 2


def marginal_log_density(cor: Array, z: Array, seen: Array) -> Array:
    """The log-density under N(0, cor) of the seen cells of each row; ``z`` is 0 elsewhere."""
    p = len(cor)
    counts = jnp.sum(seen, axis=1, dtype=z.dtype)

    def one(row: tuple[Array, Array, Array]) -> Array:
        z, seen, count = row
        block = jnp.where(seen[:, None] & seen[None, :], cor, diagonal_mask(p).astype(cor.dtype))
        return _log_density(block, z[None, :], count)[0]

    # Rows that are all there, or not there at all, share one factorisation.
    return rarely(
        jnp.any((counts > 0) & (counts < p)),
        lambda _: map_blocks(one, (z, seen, counts), vmap_width(4 * p * p)),
        jnp.where(counts > 0, _log_density(cor, z, counts), 0),
    )
