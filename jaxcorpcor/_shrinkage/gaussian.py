"""R* as a diagonal plus a product, and the normal distribution of part of a row."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.numerics import add_diagonal, sqrt
from .._core.results import public_result
from .._linalg.conditional import Given, given_dense, given_low_rank
from .._linalg.definite import nonzero_power
from .._linalg.second_order import smooth_function
from .._linalg.spectral import Spectrum, null_tolerance, spectrum
from .power import Factored, wide_parts


@public_result
class LowRank(NamedTuple):
    """Σ* = diag(``diag``) + ``factor`` ``factor``ᵀ, of shapes (p,) and (p, min(n, p))."""

    diag: Array
    factor: Array


def low_rank(r: Factored) -> LowRank:
    """Of R*."""
    if r.z is not None:
        diagonal, weight, a, _ = wide_parts(r, r.z.dtype)
        return LowRank(diagonal, sqrt(weight) * a.T)
    # With all of λ on the diagonal the rest may be singular, and its root have no derivative.
    # After EM, or at λ = 0, the smallest eigenvalue takes its place.
    t, vectors = spectrum(r.core)
    tol = null_tolerance(t)
    least = jnp.where(t[0] > tol, t[0], 0)
    shift = jnp.where((r.lam > 0) & (t[0] > 0.75 * r.lam), r.lam, least) / 2
    rest, half = Spectrum(t - lax.stop_gradient(shift), vectors), jnp.full_like(shift, 0.5)
    root = smooth_function(
        nonzero_power, add_diagonal(r.core, -shift), rest, (half,), jnp.where(shift > 0, 0, tol)
    )
    return LowRank(jnp.broadcast_to(shift, t.shape), root)


def given(r: Factored, z: Array, seen: Array) -> Given:
    """Under N(0, R*), for rows ``z`` that are 0 where they are not seen."""
    if r.z is None:
        return given_dense(r.core.astype(z.dtype), z, seen)
    return given_low_rank(wide_parts(r, z.dtype), z, seen)
