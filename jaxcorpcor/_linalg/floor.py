"""Making an estimate safe to invert, by one eigendecomposition at most."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.control import rarely
from .._core.device.reductions import total
from .._core.numerics import add_diagonal, as_correlation, diagonal_of, mm, rescale, with_diagonal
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
    return shift, -jnp.sum(others * tangents[1]) / jnp.sum(kept**2)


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
        shift = _with_derivative(jnp.max(shifts), common, vectors * (t > jnp.max(shifts))[None, :])
        positive = matrix_function(_less, common, Spectrum(t, vectors), (shift,))
        return rescale(positive, jnp.sqrt((1 - floor) / diagonal_of(positive)))

    return as_correlation(rarely(~valid, repair, add_diagonal(m, -floor)))
