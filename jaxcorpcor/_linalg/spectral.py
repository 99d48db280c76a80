"""Functions of a symmetric matrix, differentiated by divided differences.

The derivative of ``eigh`` is NaN at repeated eigenvalues, but that of V f(t) Vᵀ exists there:
it is V (D ∘ (Vᵀ dM V)) Vᵀ with D the divided differences of f (Daleckii and Krein).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core import limits
from .._core.device.reductions import every, largest
from .._core.implicit import first_order_only, with_derivative_of
from .._core.numerics import divide, eps, mm, symmetrize


class Spectrum(NamedTuple):
    """Ascending eigenvalues, and eigenvectors in columns. It carries no gradient."""

    values: Array
    vectors: Array


def spectrum(m: Array) -> Spectrum:
    """Decompose a symmetric matrix. Entries that are not finite give NaN eigenvalues."""
    limits.DECOMPOSED.check("An eigendecomposition", len(m))
    m = lax.stop_gradient(m)
    finite = jnp.isfinite(m)
    values, vectors = jnp.linalg.eigh(jnp.where(finite, m, 0), symmetrize_input=False)
    return Spectrum(jnp.where(every(finite), values, jnp.nan), vectors)


def compose(vectors: Array, values: Array) -> Array:
    """V diag(values) Vᵀ."""
    return mm(vectors * values[None, :], vectors.T)


def rotate_scale(vectors: Array, factors: Array, m: Array) -> Array:
    """V (factors ∘ (Vᵀ m V)) Vᵀ."""
    return mm(mm(vectors, factors * mm(mm(vectors.T, m), vectors)), vectors.T)


def rank_tolerance(values: Array, size: int, tol: Array | None = None) -> Array:
    """``tol``, by default the level below which an eigenvalue or singular value is rounding."""
    return size * eps(values) * largest(jnp.abs(values)) if tol is None else tol


def null_tolerance(values: Array) -> Array:
    """The same for a Gram matrix, whose zero eigenvalues have a few eps even if it is small."""
    ends = jnp.maximum(jnp.abs(values[0]), jnp.abs(values[-1]))  # they are sorted
    return rank_tolerance(ends, max(len(values), 16))


def slope(f: Callable[..., Array], position: int = 0) -> Callable[..., Array]:
    """The derivative of an elementwise function in one of its arguments."""

    def derivative(*args: Any) -> Array:
        def of_one(value: Array) -> Array:
            return f(*args[:position], value, *args[position + 1 :])

        return jax.jvp(of_one, (args[position],), (jnp.ones_like(args[position]),))[1]

    return derivative


def close_pairs(t: Array, relative_gap: float) -> Array:
    return jnp.abs(t[:, None] - t[None, :]) <= relative_gap * jnp.abs(t[:, None] + t[None, :]) / 2


def differences(f: Callable[..., Array], t: Array, params: Any) -> Array:
    """The divided differences f[t_i, t_j], after any leading axes that f adds."""
    values, slopes = jax.jvp(lambda t: f(t, *params), (t,), (jnp.ones_like(t),))
    # At a relative gap of eps^(1/3) the quotient and the mean slope are equally accurate.
    close = close_pairs(t, eps(t) ** (1 / 3))
    rise = jnp.where(
        close.reshape((1,) * (values.ndim - 1) + close.shape),
        (slopes[..., :, None] + slopes[..., None, :]) / 2,
        values[..., :, None] - values[..., None, :],
    )
    return rise / jnp.broadcast_to(jnp.where(close, 1, t[:, None] - t[None, :]), rise.shape)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def matrix_function(f: Callable[..., Array], m: Array, eigen: Spectrum, params: Any) -> Array:
    """V f(t, *params) Vᵀ, where ``eigen`` is the spectrum of ``m`` and ``f`` acts elementwise."""
    return symmetrize(compose(eigen.vectors, f(eigen.values, *params)))


@matrix_function.defjvp
def _matrix_function_jvp(f: Callable[..., Array], primals: Any, tangents: Any) -> Any:
    m, eigen, params = primals
    dm, _, dparams = tangents
    t, vectors = first_order_only(eigen, m)
    values, dvalues = jax.jvp(lambda params: f(t, *params), (params,), (dparams,))
    tangent = rotate_scale(vectors, differences(f, t, params), dm) + compose(vectors, dvalues)
    return symmetrize(compose(vectors, values)), symmetrize(tangent)


@with_derivative_of(lambda f, m, eigen, a, y: mm(matrix_function(f, m, eigen, (a,)), y))
def function_times(f: Callable[..., Array], m: Array, eigen: Spectrum, a: Array, y: Array) -> Array:
    """f(m, a) y, without that matrix, so that many values of a cost little more than one."""
    t, vectors = eigen
    return mm(vectors, f(t, a).reshape(-1, *(1,) * (y.ndim - 1)) * mm(vectors.T, y))


@with_derivative_of(
    lambda f, m, eigen, a, b: jnp.sum(mm(b, matrix_function(f, m, eigen, (a,))) * b, axis=1)
)
def function_diagonal(
    f: Callable[..., Array], m: Array, eigen: Spectrum, a: Array, b: Array
) -> Array:
    """Likewise the diagonal of b f(m, a) bᵀ."""
    return mm(mm(b, eigen.vectors) ** 2, f(eigen.values, a))


def positive_part_differences(t: Array) -> Array:
    """Divided differences of max(t, 0): the derivative of the projection on the PSD cone."""
    positive = jnp.maximum(t, 0)
    return divide(
        positive[:, None] + positive[None, :], jnp.abs(t)[:, None] + jnp.abs(t)[None, :], 1.0
    )
