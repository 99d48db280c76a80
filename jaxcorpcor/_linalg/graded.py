"""Matrices whose variables are in very unequal units.

LAPACK's errors are a rounding of the largest entry, which can be more than a small variable's
whole variance. Jacobi's rotations keep it.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._core.numerics import eps, mm, rescale, variable_sizes
from .._core.requirements import caution
from .._core.selective import only_where
from .rotations import MAX_JACOBI, jacobi
from .spectral import Spectrum, rank_tolerance, spectrum

_ACCURACY = 1e-5
UNEQUAL_UNITS = (
    "The variables of m are in such unequal units that the small ones are lost in the rounding of "
    "the large. Standardise them first (cov2cor, wt_scale), or use float64 (jax_enable_x64)."
)


def is_graded(sizes: Array) -> Array:
    """Whether a rounding of the largest size would show in the smallest."""
    return eps(sizes) * jnp.max(sizes) > _ACCURACY * jnp.min(sizes)


def own_rounding(m: Array) -> Array:
    """Per variable: what ``rank_tolerance`` is for all of them, at that variable's own size."""
    sizes = variable_sizes(m)
    norm = jnp.max(jnp.sum(jnp.abs(rescale(lax.stop_gradient(m), lax.rsqrt(sizes))), axis=1))
    return len(m) * eps(m) * norm * sizes


def spectrum_in_any_units(m: Array, tol: Array | None) -> tuple[Spectrum, Array]:
    """The spectrum, and ``tol`` or else the level below which each eigenvalue is rounding."""
    m = lax.stop_gradient(m)
    eigen, sizes, p = spectrum(m), variable_sizes(m), len(m)
    level = jnp.broadcast_to(rank_tolerance(eigen.values, p), (p,))
    graded = is_graded(sizes) & jnp.isfinite(m).all()

    def accurately(clean: Array, level: Array) -> tuple[Spectrum, Array]:
        eigen = jacobi(clean)
        return eigen, jnp.minimum(mm(own_rounding(clean), eigen.vectors**2), level)

    if p > MAX_JACOBI:
        caution(graded & (eps(m) * jnp.max(sizes) > 10 * _ACCURACY * jnp.min(sizes)), UNEQUAL_UNITS)
    elif p > 1:
        eigen, level = only_where(
            graded, accurately, (jnp.where(graded, m, 0), level), (eigen, level)
        )
    return eigen, level if tol is None else tol
