"""Powers of R* = λI + (1 - λ)AᵀA from an m x m matrix, m = min(n, p).

For p ≤ n that matrix is R* itself. For p > n it is K = λI + (1 - λ)AAᵀ, and

    R*^α = λ^α I + (1 - λ) Aᵀ ψ(K) A,    ψ(s) = (s^α - λ^α) / (s - λ).

ψ is smooth at s = λ, so no rank is decided unless λ = 0, where powers are taken over the non-zero
eigenvalues. A constant column is a block of its own, equal to 1 in every power.

With ``eps`` the columns of A are shorter than 1, and an unequal diagonal makes up for it. Real
powers then come from an integral.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._core.control import rarely
from .._core.device.products import add_product, symmetric_product, wide_product
from .._core.numerics import add_diagonal, mm, rescale, symmetrize
from .._gaussian.dense import Dense
from .._gaussian.low_rank import DiagonalPlus, Form
from .._linalg.contour import low_rank_power, repeated_power
from .._linalg.definite import nonzero_power
from .._linalg.second_order import smooth_function
from .._linalg.spectral import null_tolerance, spectrum
from .forms import Factored  # noqa: F401  (pickles of the first release look for it here)


def _exprel(u: Array) -> Array:
    """(e^u - 1)/u, with an accurate derivative near 0."""
    small = jnp.abs(u) < 0.25
    series = jnp.ones_like(u)
    for k in range(13, 1, -1):
        series = 1 + series * jnp.where(small, u, 0) / k
    return jnp.where(small, series, jnp.expm1(u) / jnp.where(small, 1, u))


def _psi(s: Array, lam: Array, alpha: Array, tol: Array) -> Array:
    shrunk = lam > 0
    floor = jnp.where(shrunk, lam, 1)
    # Rounding can put an eigenvalue of K below λ, which it cannot be.
    t = jnp.where(shrunk, s + lax.stop_gradient(jnp.maximum(floor - s, 0)), 1)
    near = t < 2 * floor
    log_ratio = jnp.log(jnp.where(near, t / floor, 1))
    limit = alpha * floor ** (alpha - 1) * _exprel(alpha * log_ratio) / _exprel(log_ratio)
    quotient = (t**alpha - floor**alpha) / jnp.where(near, 1, t - floor)
    unshrunk = jnp.where(alpha == 0, 0, nonzero_power(s, alpha - 1, tol))
    return jnp.where(shrunk, jnp.where(near, limit, quotient), unshrunk)


def _direct(s: Array, lam: Array, alpha: Array, tol: Array) -> Array:
    s = s + lax.stop_gradient(jnp.maximum(lam - s, 0))
    power = nonzero_power(s, alpha, tol)
    return jnp.where((alpha == 0) & (power == 0), 1, power)


def _of_core(f: Callable[..., Array], core: Array, lam: Array, alpha: Array) -> Array:
    eigen = spectrum(core)
    tol = jnp.where(lam > 0, 0, null_tolerance(eigen.values))
    # EM's target is not I, and can take an eigenvalue below λ by more than rounding.
    least = jnp.where(eigen.values[0] < lam - null_tolerance(eigen.values), 0, lam)
    least = lax.stop_gradient(least)  # it only undoes rounding
    return smooth_function(f, core, eigen, (least if f is _direct else lam, alpha), tol)


def _wide_power(r: DiagonalPlus, alpha: Array) -> tuple[Array, Array]:
    """d and M, for R*^α = diag(d) + zᵀMz without ``eps``."""
    zero = jnp.zeros_like(r.floor)
    middle = r.weight * _of_core(_psi, r.lifted()[0], r.floor, alpha)
    return _direct(r.diagonal, zero, alpha, zero), rescale(middle, r.row_scale)


def _unless_eps(
    r: DiagonalPlus, has_eps: Array | None, plain: Callable[[], Array], y: Array, alpha: Any
) -> Array:
    """R*^α y, which is ``plain()`` unless the fit has an ``eps`` above 0."""
    if has_eps is None:
        return plain()
    parts = jnp.where(has_eps, r.diagonal, 1), r.weight, r.a, r.null, y, alpha
    power = low_rank_power if isinstance(alpha, float) and abs(alpha) <= 1 else repeated_power
    result = rarely(
        has_eps, lambda _: power(*(jnp.asarray(v, y.dtype) for v in parts)), jnp.zeros_like(y)
    )
    return rarely(~has_eps, lambda _: plain(), result)


def dense_power(r: Form, lam: Array, has_eps: Array | None, alpha: Array) -> Array:
    """R*^α. As in R, the power 0 is the identity even when R* is singular."""
    if isinstance(r, Dense):
        return _of_core(_direct, r.core, lam, alpha)

    def plain() -> Array:
        shift, middle = _wide_power(r, alpha)
        return add_diagonal(symmetric_product(r.z, mm(middle, r.z)), shift)

    if has_eps is None:
        return plain()
    identity = jnp.eye(len(r.diagonal), dtype=alpha.dtype)
    return symmetrize(_unless_eps(r, has_eps, plain, identity, alpha))


def apply_power(
    r: Form, lam: Array, has_eps: Array | None, rows: Array, alpha: Array | float
) -> Array:
    """R*^α y, for each of the ``rows``."""
    exponent = jnp.asarray(alpha, lam.dtype) if isinstance(alpha, float) else alpha
    if isinstance(r, Dense):
        return mm(rows, _of_core(_direct, r.core, lam, exponent))
    y = rows.T

    def plain() -> Array:
        shift, middle = _wide_power(r, exponent)
        w = add_product(shift[None, :] * rows, mm(middle, wide_product(r.z, y)).T, r.z).T
        return w if isinstance(alpha, float) and alpha > 0 else _refined(r, y, w, exponent)

    return _unless_eps(r, has_eps, plain, y, alpha).T


def _refined(r: DiagonalPlus, y: Array, w: Array, alpha: Array) -> Array:
    """w ≈ R*^α y, corrected so that Aw = K^α Ay.

    Along a strong factor a negative power is a small difference of large terms. The error is slight
    beside w, but in float32 it would show once w is multiplied by R* again.
    """
    if w.dtype != jnp.float32:
        return w
    r, y, frozen, alpha = lax.stop_gradient((r, y, w, alpha))
    (s, v), scale = spectrum(r.lifted()[0]), r.row_scale[:, None]
    needed = (r.floor > 0) & (alpha < 0)
    s = jnp.where(needed, jnp.maximum(s, r.floor), 1)[:, None]
    of_y, of_w = (mm(v.T, scale * wide_product(r.z, columns)) for columns in (y, frozen))
    error = jnp.where(needed, s**alpha * of_y - of_w, 0)
    return add_product(w, r.z.T, scale * mm(v, r.weight / s * error))


def power_of_rows(r: Form, lam: Array, z: Array, u: Array, alpha: Array) -> Array:
    """R*^α zᵀu, for the standardised data z behind R*, each row times the root of its weight.

    When p > n that is zᵀK^α u, in which nothing cancels, unlike in the identity for any vector.
    """
    power = _of_core(_direct, r.lifted()[0], lam, alpha)
    # With the power on the right: XLA's GPU compiler fails on a batch of small ones on the left.
    return mm(mm(z.T, u).T, power).T if isinstance(r, Dense) else mm(z.T, mm(u.T, power).T)
