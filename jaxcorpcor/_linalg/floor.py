"""Making an estimate safe to invert, by one eigendecomposition at most."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.control import rarely
from .._core.device.reductions import total
from .._core.numerics import (
    add_diagonal,
    as_correlation,
    diagonal_of,
    divide,
    mm,
    rescale,
    sqrt,
    with_diagonal,
)
from .._core.selective import only_where
from .spectral import Spectrum, matrix_function, spectrum


def column_floors(m: Array, usual: Array, lowest: Array | float) -> Array:
    """The variance that each column keeps for itself. It gives way to its strongest correlation."""
    return jnp.maximum((1 - jnp.max(jnp.abs(with_diagonal(m, 0)), axis=1)) * usual, lowest)


def is_above(m: Array, floor: Array) -> Array:
    """Whether m is positive definite with ``floor`` taken off its diagonal."""
    common = lax.stop_gradient(add_diagonal(m, -floor))
    return lax.linalg.cholesky(common, symmetrize_input=False)[-1, -1] > 0


def _less(t: Array, shift: Array) -> Array:
    return jnp.maximum(t - shift, 0)


@jax.custom_jvp
def _with_derivative(shift: Array, m: Array, kept: Array) -> Array:
    """``shift``, which spreads the other eigenvalues of m over those with the vectors ``kept``."""
    return shift


@_with_derivative.defjvp
def _with_derivative_jvp(primals: Any, tangents: Any) -> Any:
    shift, _, kept = primals
    others = add_diagonal(-mm(kept, kept.T), 1)
    return shift, -jnp.sum(others * tangents[1]) * divide(1.0, jnp.sum(kept**2))


def invertible(m: Array, floor: Array) -> Array:
    """A correlation matrix that is above ``floor``.

    The rest becomes the nearest positive semidefinite matrix of the same trace, whose eigenvalues
    are max(t - shift, 0). Rescaling to a unit diagonal then has little left to do.
    """
    valid = is_above(m, floor)

    def repair(common: Array) -> Array:
        unused = Spectrum(jnp.ones_like(floor), jnp.eye(len(m), dtype=m.dtype))
        t, vectors = only_where(~valid, spectrum, (common,), unused)
        as_large = (t[None, :] >= t[:, None]).astype(t.dtype)
        shifts = (mm(as_large, t) - total(t)) / jnp.sum(as_large, axis=1)
        kept = jnp.where((t > jnp.max(shifts))[None, :], vectors, 0)
        shift = _with_derivative(jnp.max(shifts), common, kept)
        positive = matrix_function(_less, common, Spectrum(t, vectors), (shift,))
        return rescale(positive, sqrt(divide(own, diagonal_of(positive))))

    # A column that is unrelated to all others, as a constant one is, takes no part.
    own = jnp.where(jnp.any(with_diagonal(m, 0) != 0, axis=1), 1 - floor, 0)
    return as_correlation(rarely(~valid, repair, with_diagonal(m, own)))
