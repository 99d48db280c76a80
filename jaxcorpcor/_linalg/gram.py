"""Decompositions of a Gram matrix that keep the digits of the rows that it was made from.

Multiplying the rows by themselves squares their condition, so that float32 loses any noise that is
below a thousandth of the signal. A first decomposition still tells the strong directions from the
weak. In its basis the products are taken again, and each is then right to its own size.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.device.products import as_row_products
from .._core.numerics import (
    add_diagonal,
    diagonal_of,
    divide,
    eps,
    mm,
    rescale,
    symmetrize,
    with_diagonal,
)
from .._core.selective import only_where
from .spectral import Spectrum, spectrum

# A second pass is taken where the first would lose more than three digits.
CONDITION = 1e3


def _second_pass(first: Spectrum, turned: Array) -> tuple[Spectrum, Array]:
    """The spectrum again, from the rows as ``first`` has turned them; and their further turn."""
    products, cut = mm(turned, turned.T), eps(turned) ** 0.5 * first.values[-1]
    t, weak = diagonal_of(products), first.values < cut
    both, gap = weak[:, None] & weak[None, :], t[None, :] - t[:, None]
    slight = ~both & (jnp.abs(products) < eps(t) ** 0.5 * jnp.abs(gap))
    angles = add_diagonal(jnp.where(slight, divide(products, gap), 0), 1)
    # The strong directions keep their places, at a size whose rounding spares the weak.
    places = cut * (2 + jnp.arange(len(t), dtype=t.dtype) / len(t))
    again = spectrum(with_diagonal(jnp.where(both, products, 0), jnp.where(weak, t, places)))
    turn = mm(angles, again.vectors)
    return Spectrum(jnp.where(weak, again.values, t), mm(first.vectors, turn)), turn


def refined_spectrum(needed: Array, first: Spectrum, rows: Array, scale: Array) -> Spectrum:
    """``first``, the spectrum of AAᵀ for A = diag(scale) rows; if ``needed``, to eps^1.5."""

    def refined(first: Spectrum, rows: Array, scale: Array) -> Spectrum:
        return _second_pass(first, mm(first.vectors.T * scale[None, :], rows))[0]

    return only_where(needed, refined, (first, rows, scale), first)


def is_rough(largest: Array, p: int) -> Array:
    """Whether an eigenvalue of AAᵀ is so large that its rounding shows in solves with I + AᵀA."""
    return largest > (p / eps(largest)) ** 0.5


def principal_rows(z: Array, scale: Array, weight: Array, seen: bool) -> tuple[Array, Array]:
    """Rows B at right angles with BᵀB = AᵀA, for A = diag(scale) z; and BBᵀ, which is diagonal.

    They are the principal components, and depend on AᵀA alone, so they hold no row of A. They are
    exact enough for I + weight·BBᵀ. Any turn leaves AᵀA as it is, so derivatives may hold this
    one still, unless the rows are to be ``seen``. If they are not, they are taken to be rough.
    """
    frozen, units = lax.stop_gradient((z, scale))
    eigen = spectrum(rescale(mm(frozen, frozen.T), units))

    def refined(first: Spectrum, rows: Array) -> tuple[Spectrum, Array]:
        eigen, turn = _second_pass(first, rows)
        return eigen, mm(turn.T, rows)

    first = eigen, mm(eigen.vectors.T * units[None, :], frozen)
    rough = is_rough(weight * eigen.values[-1], z.shape[1])
    (t, vectors), rows = only_where(rough, refined, first, first) if seen else refined(*first)
    rows = _as_product(vectors.T * scale[None, :], z, rows)
    products = jnp.diag(jnp.maximum(t, 0))
    rows = _following(rows, as_row_products(rows, products)) if seen else rows
    return rows, as_row_products(rows, products)


@jax.custom_jvp
def _as_product(a: Array, b: Array, product: Array) -> Array:
    return product


def _as_product_jvp(primals: Any, tangents: Any) -> Any:
    (a, b, _), (da, db, _) = primals, tangents
    zero, product = jax.custom_derivatives.SymbolicZero, _as_product(*primals)
    terms = [
        mm(u, v)
        for u, v in ((da, b), (a, db))
        if not isinstance(u, zero) and not isinstance(v, zero)
    ]
    return product, sum(terms, jnp.zeros_like(product))


_as_product.defjvp(_as_product_jvp, symbolic_zeros=True)


def _following(rows: Array, products: Array) -> Array:
    """Principal rows with a definite sign, and a derivative that turns.

    ``products`` is the diagonal matrix whose eigenvectors they follow.
    """
    sign = jnp.where(jnp.sum(rows, axis=1, keepdims=True) < 0, -1, 1).astype(rows.dtype)
    t, identity = lax.stop_gradient(diagonal_of(products)), jnp.eye(len(rows), dtype=rows.dtype)
    gap = t[:, None] - t[None, :]
    gap = jnp.where(
        jnp.abs(gap) > eps(t) ** 0.5 * (t[:, None] + t[None, :]) + eps(t) * t[-1], gap, 0
    )
    half = divide(products - lax.stop_gradient(products), 2 * gap)
    # Cayley's form is a rotation to every order, so derivatives of the covariance stay exact.
    turn = jnp.linalg.solve(identity - half, identity + half)
    return sign * _as_product(turn, rows, rows)


def refined_factor(
    upper: Array, rows: Callable[[], Array], weight: Array, diagonal: Array
) -> Array:
    """The upper Cholesky factor of diag(diagonal) + weight·AᵀA, from a rough one.

    ``rows`` gives A. This is the second step of shifted Cholesky QR.
    """
    lower, identity = upper.T, jnp.eye(len(upper), dtype=upper.dtype)
    inverse = lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
    white = mm(rows(), inverse.T)
    m = weight * mm(white.T, white) + mm(inverse * diagonal[None, :], inverse.T)
    return mm(lower, jnp.linalg.cholesky(m * (1 + len(m) ** 0.5 * eps(m) * identity))).T


@jax.custom_jvp
def as_factor(m: Array, lower: Array) -> Array:
    """``lower``, which is the Cholesky factor of ``m``, with its derivative."""
    return lower


@as_factor.defjvp
def _as_factor_jvp(primals: Any, tangents: Any) -> Any:
    lower, solve = as_factor(*primals), lax.linalg.triangular_solve
    change = solve(lower, symmetrize(tangents[0]), lower=True, transpose_a=True)
    change = solve(lower, change, left_side=True, lower=True)
    return lower, mm(lower, jnp.tril(change) / (1 + jnp.eye(len(lower), dtype=lower.dtype)))
