"""Matrices whose variables are in very unequal units.

LAPACK's errors are a rounding of the largest entry, which can be more than a small variable's
whole variance. Jacobi's are a rounding of each entry's own size (Demmel and Veselić 1992).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.control import fori_loop, rarely, while_loop
from .._core.numerics import divide, eps, mm, rescale, variable_sizes
from .._core.requirements import caution
from .spectral import Spectrum, rank_tolerance, spectrum

MAX_JACOBI = 256  # it is far slower than LAPACK
_MAX_SWEEPS = 30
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


def jacobi(m: Array) -> Spectrum:
    """Each round rotates row i against row i + p/2, and then all but the first move one seat on."""
    p, half = len(m), (len(m) + 1) // 2
    ring = np.array([*range(1, half), *range(2 * half - 1, half - 1, -1)])
    seats = np.arange(2 * half, dtype=np.int32)
    seats[ring] = np.roll(ring, 1)
    partner = np.roll(np.arange(2 * half, dtype=np.int32), half)

    def rotate(_: Any, state: Any) -> Any:
        a, vectors, _ = state
        top, bottom, off = jnp.diagonal(a)[:half], jnp.diagonal(a)[half:], jnp.diagonal(a, half)
        needed = jnp.abs(off) > eps(m) * jnp.sqrt(jnp.abs(top)) * jnp.sqrt(jnp.abs(bottom))
        gap = (bottom - top) / 2
        radius = jnp.where(gap < 0, -1, 1).astype(m.dtype) * jnp.hypot(gap, off)
        tangent = jnp.where(needed, divide(off, gap + radius), 0)
        cosine = jnp.tile(lax.rsqrt(1 + tangent**2), 2)
        sine = jnp.concatenate([-tangent, tangent]) * cosine

        def rows(b: Array) -> Array:
            return cosine[seats, None] * b[seats] + sine[seats, None] * b[partner[seats]]

        a = jnp.where(seats[:, None] == partner[seats][None, :], 0, rows(rows(a).T))
        return a, rows(vectors), state[2] | needed.any()

    def sweep(state: Any) -> Any:
        return *fori_loop(0, len(ring), rotate, (*state[:2], jnp.array(False))), state[3] + 1

    start = jnp.pad(m, (0, p % 2)), jnp.eye(2 * half, dtype=m.dtype), jnp.array(True), 0
    # After a whole sweep every row is back in its seat.
    a, vectors, *_ = while_loop(lambda s: s[2] & (s[3] < _MAX_SWEEPS), sweep, start)
    order = jnp.argsort(jnp.diagonal(a)[:p])
    # Rounding in the rotations lets the vectors' lengths drift, and the values with them.
    squares = jnp.sum(vectors[:p] ** 2, axis=1)
    values, vectors = jnp.diagonal(a)[:p] / squares, vectors[:p, :p] * lax.rsqrt(squares)[:, None]
    return Spectrum(values[order], vectors[order].T)


def spectrum_in_any_units(m: Array, tol: Array | None) -> tuple[Spectrum, Array]:
    """The spectrum, and ``tol`` or else the level below which each eigenvalue is rounding."""
    m = lax.stop_gradient(m)
    eigen, sizes, p = spectrum(m), variable_sizes(m), len(m)
    level = jnp.broadcast_to(rank_tolerance(eigen.values, p), (p,))
    graded = is_graded(sizes) & jnp.isfinite(m).all()

    def accurately(_: Any) -> tuple[Spectrum, Array]:
        clean = jnp.where(graded, m, 0)
        eigen = jacobi(clean)
        return eigen, jnp.minimum(mm(own_rounding(clean), eigen.vectors**2), level)

    if p > MAX_JACOBI:
        caution(graded & (eps(m) * jnp.max(sizes) > 10 * _ACCURACY * jnp.min(sizes)), UNEQUAL_UNITS)
    elif p > 1:
        eigen, level = rarely(graded, accurately, (eigen, level))
    return eigen, level if tol is None else tol
