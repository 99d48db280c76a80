"""Powers of R* = λI + (1 - λ)AᵀA from an m x m matrix, m = min(n, p).

For p ≤ n that matrix is R* itself. For p > n it is K = λI + (1 - λ)AAᵀ, and

    R*^α = λ^α I + (1 - λ) Aᵀ ψ(K) A,    ψ(s) = (s^α - λ^α) / (s - λ).

ψ is smooth at s = λ, so no rank is decided unless λ = 0, where powers are taken over the non-zero
eigenvalues. A constant column is a block of its own, equal to 1 in every power.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.control import rarely
from .._core.device.products import add_product, symmetric_product, wide_product
from .._core.numerics import (
    add_diagonal,
    clip_rounding,
    divide,
    mm,
    rescale,
    symmetrize,
    with_diagonal,
)
from .._core.requirements import require
from .._linalg.definite import nonzero_power
from .._linalg.inverse import as_pseudoinverse, spd_inverse
from .._linalg.spectral import Spectrum, compose, matrix_function, rank_tolerance, spectrum


class Factored(NamedTuple):
    """R* in O(np) memory. For p ≤ n, ``core`` is R* and the fields after it are None."""

    lam: Array
    core: Array
    z: Array | None = None  # A = diag(row_scale) z
    row_scale: Array | None = None
    varies: Array | None = None


class Power(NamedTuple):
    """diag(shift) + zᵀ middle z, or just ``middle`` when there is no z."""

    middle: Array
    shift: Array | None = None
    z: Array | None = None

    def apply(self, y: Array, zy: Array | None = None) -> Array:
        """The product with ``y`` of shape (p, k); ``zy`` is z y if that is at hand."""
        if self.z is None or self.shift is None:
            return mm(self.middle, y)
        zy = wide_product(self.z, y) if zy is None else zy
        return add_product(self.shift[:, None] * y, self.z.T, mm(self.middle, zy))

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


def _null_tolerance(eigen: Spectrum) -> Array:
    # Even a small Gram matrix has a few eps of rounding in its zero eigenvalues.
    return rank_tolerance(eigen.values, max(len(eigen.values), 16))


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
    power = nonzero_power(s, alpha, jnp.where(lam > 0, 0, tol))
    return jnp.where((alpha == 0) & (power == 0), 1, power)


def power(r: Factored, alpha: Array) -> Power:
    """R*^α. As in R, the power 0 is the identity even when R* is singular."""
    core, _ = _deflated(r)
    eigen = spectrum(core)
    params = (r.lam, alpha, _null_tolerance(eigen))
    if r.z is None:
        return Power(matrix_function(_direct, core, eigen, params))
    lam_power = _direct(r.lam, jnp.zeros_like(r.lam), alpha, jnp.zeros_like(r.lam))
    return _lifted(r, lam_power, (1 - r.lam) * matrix_function(_psi, core, eigen, params))


def refined(r: Factored, y: Array, w: Array, alpha: Array | float) -> Array:
    """w ≈ R*^α y, corrected so that A w = K^α A y.

    Along a strong factor a negative power is a small difference of large terms. The error is slight
    beside w, but in float32 it would show once w is multiplied by R* again.
    """
    if r.z is None or r.row_scale is None or w.dtype != jnp.float32:
        return w
    lam, z, scale, y, frozen = lax.stop_gradient((r.lam, r.z, r.row_scale[:, None], y, w))
    s, v = spectrum(_deflated(r)[0])
    needed = (lam > 0) & (alpha < 0)
    s = jnp.where(needed, jnp.maximum(s, lam), 1)[:, None]
    of_y, of_w = (mm(v.T, scale * wide_product(z, u)) for u in (y, frozen))
    error = jnp.where(needed, s ** lax.stop_gradient(alpha) * of_y - of_w, 0)
    return add_product(w, z.T, scale * mm(v, (1 - lam) / s * error))


def power_of_rows(r: Factored, z: Array, u: Array, alpha: Array) -> Array:
    """R*^α zᵀu, for the standardised data z behind R*, in rows of equal weight.

    When p > n that is zᵀK^α u, in which nothing cancels, unlike in the identity for any vector.
    """
    if r.z is None:
        return power(r, alpha).apply(mm(z.T, u))
    small = power(Factored(r.lam, _deflated(r)[0]), alpha)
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
    identity = jnp.eye(len(r.core), dtype=r.core.dtype)
    full_rank = len(r.core) if r.varies is None else jnp.sum(r.varies, dtype=jnp.int32)

    def unshrunk(_: tuple[Array, Array]) -> tuple[Array, Array]:
        core = jnp.where(shrunk, identity, r.core)
        eigen = spectrum(core)
        kept = eigen.values > _null_tolerance(eigen)
        reciprocal = divide(1.0, jnp.where(kept, eigen.values, 0))
        pseudo = as_pseudoinverse(core, symmetrize(compose(eigen.vectors, reciprocal)))
        # Putting 1 in place of each zero eigenvalue leaves the product of the others.
        logdet = spd_inverse(symmetrize(core + compose(eigen.vectors, (~kept).astype(core.dtype))))[
            1
        ]
        return pseudo, jnp.where(jnp.sum(kept, dtype=jnp.int32) == full_rank, logdet, -jnp.inf)

    core, lift = _deflated(r)
    core, logdet = rarely(~shrunk, unshrunk, spd_inverse(jnp.where(shrunk, core, identity)))
    require(
        ~jnp.isnan(logdet),
        "The shrunk correlation matrix is singular to rounding, or the fit holds NaN. "
        "Raise lam, use float64, or pass lam=0 for the pseudo-inverse.",
    )
    if r.z is None:
        return Inverse(Power(core), core, logdet)
    reciprocal = divide(1.0, r.lam)
    middle = rarely(~shrunk, lambda _: mm(core, core), (1 - reciprocal) * core)
    spare = jnp.asarray(full_rank - len(r.core))
    logdet = logdet + spare.astype(core.dtype) * jnp.log(jnp.where(shrunk, r.lam, 1))
    logdet = logdet - jnp.log1p(lift * reciprocal)
    return Inverse(_lifted(r, reciprocal, middle), core, logdet)


def quadratic_form(r: Factored, inv: Inverse, y: Array) -> Array:
    """yᵀ R*⁻¹ y for each column of ``y``."""
    if r.z is None or r.row_scale is None or r.varies is None:
        return jnp.sum(inv.power.apply(y) * y, axis=0)
    zy = wide_product(r.z, y)
    s = inv.power.apply(y, zy)
    # sᵀR*s is a sum of squares, while sᵀy cancels for a y like the training rows.
    a_s = mm(inv.core, r.row_scale[:, None] * zy)
    return mm(jnp.where(r.varies, r.lam, 1), s**2) + (1 - r.lam) * jnp.sum(a_s**2, axis=0)
