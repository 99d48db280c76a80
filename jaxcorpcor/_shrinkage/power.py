"""Powers of R* = λI + (1 - λ)AᵀA from an m x m matrix, m = min(n, p).

For p ≤ n that matrix is R* itself. For p > n it is K = λI + (1 - λ)AAᵀ, and

    R*^α = λ^α I + (1 - λ) Aᵀ ψ(K) A,    ψ(s) = (s^α - λ^α) / (s - λ).

ψ is smooth at s = λ, so no rank is decided unless λ = 0, where powers are taken over the non-zero
eigenvalues. A constant column is a block of its own, equal to 1 in every power.

With ``eps`` the columns of A are shorter than 1, and the diagonal makes up for it: λI becomes λP,
P = diag(ρ). Inverses then come from K = λI + (1 - λ)AP⁻¹Aᵀ, and real powers from an integral.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.control import rarely
from .._core.device.products import add_product, symmetric_product, wide_product
from .._core.numerics import (
    add_diagonal,
    as_correlation,
    clip_rounding,
    divide,
    mm,
    rescale,
    symmetrize,
    tangent_product,
    with_diagonal,
)
from .._core.requirements import require
from .._linalg.contour import DiagonalPlus, low_rank_power
from .._linalg.definite import nonzero_power
from .._linalg.inverse import psd_inverse
from .._linalg.second_order import smooth_function
from .._linalg.spectral import (
    null_tolerance,
    spectrum,
)


class Factored(NamedTuple):
    """R* in O(np) memory. For p ≤ n, ``core`` is R* and the fields after it are None."""

    lam: Array
    core: Array
    z: Array | None = None  # A = diag(row_scale) z
    row_scale: Array | None = None
    varies: Array | None = None
    eps_share: Array | None = None  # of each variance


def dense_factored(lam: Array, gram: Array) -> Factored:
    """For the p x p matrix AᵀA."""
    return Factored(lam, as_correlation((1 - lam) * gram))


def stretch(lam: Array, eps_share: Array) -> Array:
    """ρ."""
    return 1 + divide((1 - lam) * eps_share, lam)


def _diagonal(r: Factored) -> Array:
    assert r.varies is not None
    added = 0 if r.eps_share is None else (1 - r.lam) * r.eps_share
    return jnp.where(r.varies, r.lam + added, 1)


def wide_parts(r: Factored, dtype: Any) -> DiagonalPlus:
    """R* for p > n."""
    assert r.z is not None and r.row_scale is not None
    u = r.row_scale
    parts = _diagonal(r), 1 - r.lam, r.z * u[:, None], u * lax.rsqrt(mm(u, u))
    return DiagonalPlus(*(part.astype(dtype) for part in parts))


class Power(NamedTuple):
    """diag(shift) + zᵀ middle z, or just ``middle`` when there is no z."""

    middle: Array
    shift: Array | None = None
    z: Array | None = None

    def apply(self, y: Array, zy: Array | None = None) -> Array:
        """The product with ``y`` of shape (p, k); ``zy`` is z y if that is at hand."""
        # With y's vectors in rows, which is how new rows of data lie.
        if self.z is None or self.shift is None:
            return mm(y.T, self.middle).T
        zy = wide_product(self.z, y) if zy is None else zy
        return add_product(self.shift[None, :] * y.T, mm(self.middle, zy).T, self.z).T

    def diagonal(self) -> Array:
        """The diagonal alone."""
        if self.z is None or self.shift is None:
            return jnp.diagonal(self.middle)
        return self.shift + jnp.sum(mm(self.middle, self.z) * self.z, axis=0)

    def dense(self, scale: Array | None = None) -> Array:
        """The p x p matrix, with rows and columns multiplied by ``scale``."""
        if self.z is None or self.shift is None:
            return self.middle if scale is None else rescale(self.middle, scale)
        left, right, shift = self.z, mm(self.middle, self.z), self.shift
        if scale is not None:
            left, right, shift = left * scale[None, :], right * scale[None, :], shift * scale**2
        return add_diagonal(symmetric_product(left, right), shift)


class Inverse(NamedTuple):
    """R*⁻¹ (the pseudo-inverse at λ = 0), the inverse of the core, and log det R*."""

    power: Power
    core: Array
    logdet: Array


def _lifted(r: Factored, lam_power: Array, middle: Array) -> Power:
    assert r.row_scale is not None and r.varies is not None
    return Power(rescale(middle, r.row_scale), jnp.where(r.varies, lam_power, 1), r.z)


def _deflated(r: Factored) -> tuple[Array, Array]:
    """The core with the eigenvalue that centring leaves at λ raised, and by how much.

    Aᵀ removes that direction, so no result changes. Left in, it would dwarf the others in a
    function of K, and cost them most of their float32 digits.
    """
    if r.row_scale is None:
        return r.core, jnp.zeros_like(r.lam)
    typical = lax.stop_gradient(jnp.maximum(jnp.mean(jnp.diagonal(r.core)) - r.lam, 0))
    lift = jnp.where(r.lam > 0, typical, 0)
    u = r.row_scale
    return r.core + lift / mm(u, u) * (u[:, None] * u[None, :]), lift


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


def _power(r: Factored, alpha: Array) -> Power:
    """R*^α without ``eps``. As in R, the power 0 is the identity even when R* is singular."""
    core, _ = _deflated(r)
    eigen = spectrum(core)
    params = (r.lam, alpha), jnp.where(r.lam > 0, 0, null_tolerance(eigen.values))
    if r.z is None:
        return Power(smooth_function(_direct, core, eigen, *params))
    lam_power = _direct(r.lam, jnp.zeros_like(r.lam), alpha, jnp.zeros_like(r.lam))
    return _lifted(r, lam_power, (1 - r.lam) * smooth_function(_psi, core, eigen, *params))


def _unless_eps(r: Factored, plain: Callable[[], Array], y: Array, alpha: Array) -> Array:
    """R*^α y, which is ``plain()`` unless a wide fit has an ``eps`` above 0."""
    if r.eps_share is None:
        return plain()
    has_eps = jnp.any(r.eps_share > 0)
    parts = wide_parts(r._replace(lam=jnp.where(has_eps, r.lam, 1)), y.dtype)
    result = rarely(
        has_eps, lambda _: low_rank_power(parts, y, alpha.astype(y.dtype)), jnp.zeros_like(y)
    )
    return rarely(~has_eps, lambda _: plain(), result)


def dense_power(r: Factored, alpha: Array) -> Array:
    """R*^α."""
    if r.eps_share is None:
        return _power(r, alpha).dense()
    identity = jnp.eye(len(r.eps_share), dtype=alpha.dtype)
    return symmetrize(_unless_eps(r, lambda: _power(r, alpha).dense(), identity, alpha))


def apply_power(r: Factored, y: Array, alpha: Array | float) -> Array:
    """R*^α y, for ``y`` of shape (p, k)."""
    exponent = jnp.asarray(alpha, r.lam.dtype) if isinstance(alpha, float) else alpha

    def plain() -> Array:
        w = _power(r, exponent).apply(y)
        return w if isinstance(alpha, float) and alpha > 0 else refined(r, y, w, exponent)

    return _unless_eps(r, plain, y, exponent)


def _over_stretch(r: Factored) -> Array:
    """zP⁻¹."""
    assert r.z is not None
    return r.z if r.eps_share is None else r.z / stretch(r.lam, r.eps_share)[None, :]


def refined(r: Factored, y: Array, w: Array, alpha: Array | float) -> Array:
    """w ≈ R*^α y, corrected so that A w = K^α AP⁻¹y. With ``eps`` that holds for α = -1 alone.

    Along a strong factor a negative power is a small difference of large terms. The error is slight
    beside w, but in float32 it would show once w is multiplied by R* again.
    """
    if r.z is None or r.row_scale is None or w.dtype != jnp.float32:
        return w
    lam, z, over, scale, y, frozen = lax.stop_gradient(
        (r.lam, r.z, _over_stretch(r), r.row_scale[:, None], y, w)
    )
    s, v = spectrum(_deflated(r)[0])
    needed = (lam > 0) & (alpha < 0)
    s = jnp.where(needed, jnp.maximum(s, lam), 1)[:, None]
    of_y, of_w = (mm(v.T, scale * wide_product(*pair)) for pair in ((over, y), (z, frozen)))
    error = jnp.where(needed, s ** lax.stop_gradient(alpha) * of_y - of_w, 0)
    return add_product(w, over.T, scale * mm(v, (1 - lam) / s * error))


def power_of_rows(r: Factored, z: Array, u: Array, alpha: Array) -> Array:
    """R*^α zᵀu, for the standardised data z behind R*, in rows of equal weight.

    When p > n that is zᵀK^α u, in which nothing cancels, unlike in the identity for any vector.
    """
    if r.z is None:
        return _power(r, alpha).apply(mm(z.T, u))
    small = _power(Factored(r.lam, _deflated(r)[0]), alpha)
    return mm(z.T, small.apply(u))


def correlation(r: Factored) -> Array:
    """R* as a dense matrix."""
    if r.z is None or r.row_scale is None:
        return r.core
    a = r.z * r.row_scale[:, None]
    return with_diagonal(clip_rounding(symmetric_product((1 - r.lam) * a, a)), 1)


def inverse(r: Factored) -> Inverse:
    """The inverse by a Cholesky factor of the core, with derivatives of every order."""
    shrunk = r.lam > 0
    full_rank = len(r.core) if r.varies is None else jnp.sum(r.varies, dtype=jnp.int32)
    core, lift = _deflated(r)
    core, _, logdet, rank = psd_inverse(core, shrunk)
    logdet = jnp.where(shrunk | (rank == full_rank), logdet, -jnp.inf)
    require(
        ~jnp.isnan(logdet),
        "The shrunk correlation matrix is singular to rounding, or the fit holds NaN. "
        "Raise lam, use float64, or pass lam=0 for the pseudo-inverse.",
    )
    if r.z is None:
        return Inverse(Power(core), core, logdet)
    reciprocal = divide(1.0, r.lam)
    middle = jnp.where(shrunk, (1 - reciprocal) * core, mm(*[jnp.where(shrunk, 0, core)] * 2))
    spare = jnp.asarray(full_rank - len(r.core))
    logdet = logdet + spare.astype(core.dtype) * jnp.log(jnp.where(shrunk, r.lam, 1))
    logdet = logdet - jnp.log1p(lift * reciprocal)
    if r.eps_share is not None:
        rho = stretch(r.lam, r.eps_share)
        reciprocal, logdet = reciprocal / rho, logdet + jnp.sum(jnp.log(rho))
    return Inverse(_lifted(r._replace(z=_over_stretch(r)), reciprocal, middle), core, logdet)


def _solved(r: Factored, inv: Inverse, y: Array) -> tuple[Array, Array, Array]:
    """yᵀ R*⁻¹ y, s = R*⁻¹y in rows, and As, for p > n."""
    assert inv.power.z is not None and r.row_scale is not None
    zy = wide_product(inv.power.z, y)
    s = inv.power.apply(y, zy).T
    # sᵀR*s is a sum of squares, while sᵀy cancels for a y like the training rows.
    a_s = mm(inv.core, r.row_scale[:, None] * zy)
    squares = jnp.sum(s**2 * _diagonal(r)[None, :], axis=1)
    return squares + (1 - r.lam) * jnp.sum(a_s**2, axis=0), s, a_s


@jax.custom_jvp
def _regular_form(r: Factored, inv: Inverse, y: Array) -> Array:
    return _solved(r, inv, y)[0]


@_regular_form.defjvp
def _regular_form_jvp(primals: Any, tangents: Any) -> Any:
    """2 sᵀdy - sᵀ dR* s, which takes one large product and nothing of the inverse's derivative."""
    (r, _, _), (dr, _, dy) = primals, tangents
    form, s, a_s = _solved(*primals)
    _, diagonal = jax.jvp(_diagonal, (r,), (dr,))
    # As is row_scale · zs, so that the second term needs no product of its own.
    moved = r.row_scale[:, None] * tangent_product(dr.z, s.T)
    moved = moved + divide(dr.row_scale, r.row_scale)[:, None] * a_s
    of_a = jnp.sum((dr.lam * a_s - 2 * (1 - r.lam) * moved) * a_s, axis=0)
    return form, of_a + jnp.sum(s * (2 * dy.T - diagonal[None, :] * s), axis=1)


def quadratic_form(r: Factored, inv: Inverse, y: Array, *, regular: bool = False) -> Array:
    """yᵀ R*⁻¹ y for each column of ``y``. The derivative is cheaper if R* is ``regular``."""
    if r.z is None:
        return jnp.sum(inv.power.apply(y).T * y.T, axis=1)
    return _regular_form(r, inv, y) if regular else _solved(r, inv, y)[0]
