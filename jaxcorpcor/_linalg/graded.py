"""Matrices whose variables are in very unequal units.

LAPACK's errors are a rounding of the largest entry, which can be more than a small variable's
whole variance. Jacobi's rotations keep it.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._core.control import rarely, select
from .._core.numerics import add_diagonal, diagonal_of, eps, mm, rescale, variable_sizes
from .._core.requirements import require
from .._core.selective import only_where
from .decompose import thin_svd
from .rotations import MAX_JACOBI, jacobi
from .spectral import Spectrum, compose, rank_tolerance, spectrum

_ACCURACY = 1e-5
_MOST_ROTATED, _TOLERABLE = 1024, 2e-3  # variables; and beyond them, the error that is not refused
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


def _misfit(m: Array, eigen: Spectrum) -> Array:
    """The largest error of an entry that the spectrum gives back, in the units of that entry."""
    errors = rescale(compose(eigen.vectors, eigen.values) - m, lax.rsqrt(variable_sizes(m)))
    return jnp.nan_to_num(jnp.max(jnp.abs(errors)), nan=jnp.inf)


def _by_factor(m: Array) -> Spectrum:
    """Of a semidefinite matrix, by the SVD of a factor, which loses half as many digits."""
    order, ridge = jnp.argsort(-diagonal_of(m)), eps(m) * len(m) ** 0.5 * variable_sizes(m)
    plain, raised = (
        jnp.linalg.cholesky(add_diagonal(m, added)[order][:, order]) for added in (0, 8 * ridge)
    )
    lower = jnp.where(jnp.isnan(plain), raised, plain)
    vectors, s, _ = thin_svd(jnp.where(jnp.isfinite(lower), lower, 0))
    return Spectrum(s[::-1] ** 2, vectors[jnp.argsort(order), ::-1])


def spectrum_in_any_units(m: Array, tol: Array | None) -> tuple[Spectrum, Array]:
    """The spectrum, and ``tol`` or else the level below which each eigenvalue is rounding."""
    m = lax.stop_gradient(m)
    eigen, p = spectrum(m), len(m)
    level = jnp.broadcast_to(rank_tolerance(eigen.values, p), (p,))
    lost = graded = is_graded(variable_sizes(m)) & jnp.isfinite(m).all()
    clean = jnp.where(graded, m, 0)
    if p > MAX_JACOBI:  # Rotations take a second at 300 variables, and half a minute at 1,000.

        def quickly(m: Array, eigen: Spectrum) -> tuple[Spectrum, Array]:
            other = _by_factor(m)
            errors = _misfit(m, eigen), _misfit(m, other)
            return select(errors[0] < errors[1], eigen, other), jnp.minimum(*errors)

        eigen, error = only_where(graded, quickly, (clean, eigen), (eigen, jnp.zeros((), m.dtype)))
        lost = error > (_ACCURACY * 10 if p <= _MOST_ROTATED else _TOLERABLE)
    if p > _MOST_ROTATED:
        require(~lost, UNEQUAL_UNITS)
    elif p > 1:
        eigen = only_where(lost, jacobi, (clean,), eigen)
    own = rarely(
        graded, lambda _: jnp.minimum(mm(own_rounding(clean), eigen.vectors**2), level), level
    )
    return eigen, own if tol is None else tol
