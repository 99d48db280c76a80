"""Making an estimate safe to invert."""

import jax.numpy as jnp
from jax import Array, lax

from .._core.control import rarely
from .._core.device.reductions import total
from .._core.numerics import add_diagonal, as_correlation, diagonal_of, rescale, with_diagonal
from .._core.selective import only_where
from .._linalg.spectral import Spectrum, matrix_function, spectrum

_LOWEST_FLOOR, _HIGHEST_FLOOR, _FLOOR_PER_SD = 0.01, 0.3, 6


def invertible(m: Array, sd: Array) -> Array:
    """A correlation matrix in which each column keeps some variance of its own.

    That floor gives way to a column's strongest correlation, and falls with the errors ``sd``.
    """
    strongest = jnp.max(jnp.abs(with_diagonal(m, 0)), axis=1)
    usual = jnp.minimum(_FLOOR_PER_SD * total(sd) / len(sd), _HIGHEST_FLOOR)
    floor = jnp.maximum((1 - strongest) * usual, _LOWEST_FLOOR)
    common = add_diagonal(m, -floor)

    def repair(common: Array) -> Array:
        unused = Spectrum(jnp.ones_like(floor), jnp.eye(len(m), dtype=m.dtype))
        eigen = only_where(~valid, spectrum, (common,), unused)
        positive = matrix_function(lambda t: jnp.maximum(t, 0), common, eigen, ())
        return rescale(positive, jnp.sqrt((1 - floor) / diagonal_of(positive)))

    valid = lax.linalg.cholesky(lax.stop_gradient(common), symmetrize_input=False)[-1, -1] > 0
    return as_correlation(rarely(~valid, repair, common))
