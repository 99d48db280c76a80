"""Functions of a symmetric matrix with second derivatives, from second divided differences.

In the basis of eigenvectors the second derivative along E and H has the entries

    Σ_k f[t_i, t_k, t_j] (E_ik H_kj + H_ik E_kj).

That sum is taken as matrix products: f[t_i, t_k, t_j] is (D_ij - D_kj)/(t_i - t_k) for the first
differences D, or where t_i and t_k are close the mean of f[t_i, t_i, t_j] and f[t_k, t_k, t_j].
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.implicit import first_order_only
from .._core.numerics import divide, eps, mm, symmetrize
from .spectral import Spectrum, close_pairs, differences, matrix_function, rotate_scale, slope

Function = Callable[..., Array]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _along(f: Function, m: Array, eigen: Spectrum, params: tuple, h: Array) -> Array:
    """The first derivative along ``h``."""
    return rotate_scale(eigen.vectors, differences(f, eigen.values, params), h)


@_along.defjvp
def _along_jvp(f: Function, primals: Any, tangents: Any) -> Any:
    m, eigen, params, h = primals
    dm, _, dparams, dh = tangents
    t, v = first_order_only(eigen, (m, params))
    first, by_params = jax.jvp(lambda params: differences(f, t, params), (params,), (dparams,))
    slopes, bends = slope(f)(t, *params), slope(slope(f))(t, *params)
    # At a relative gap of eps^(1/4) a second quotient and its limit are equally accurate.
    gap, close = t[:, None] - t[None, :], close_pairs(t, eps(t) ** (1 / 4))
    reciprocal = jnp.where(close, 0, divide(1.0, gap))
    limit = (2 * bends[:, None] + bends[None, :]) / 6
    doubled = jnp.where(close, limit, (slopes[:, None] - first) * reciprocal)  # f[t_i, t_i, t_j]
    e, u, du = (mm(mm(v.T, symmetrize(b)), v) for b in (dm, h, dh))
    apart, near = reciprocal * e, jnp.where(close, e, 0)
    half = first * mm(apart, u) - mm(apart, first * u)
    half = half + (doubled * mm(near, u) + mm(near, doubled * u)) / 2
    tangent = half + half.T + by_params * u + first * du
    return _along(f, *primals), mm(mm(v, tangent), v.T)


def _derivative(f: Function, m: Array, eigen: Spectrum, params: tuple, dm: Array) -> Array:
    """``_along(..., dm)``, in a form whose own rule survives reverse mode.

    JAX drops the ``custom_jvp`` of a function of a tangent, but keeps that of the matrix of a
    linear system, and evaluates it only for a second derivative. So solve u = dm, x = along(u).
    """
    first = differences(f, eigen.values, lax.stop_gradient(params))

    def system(unknowns: Array) -> Array:
        u, x = unknowns
        return jnp.stack([_along(f, m, eigen, params, u) - x, -u])

    def solve(_: Any, b: Array) -> Array:
        return jnp.stack([-b[1], -rotate_scale(eigen.vectors, first, b[1]) - b[0]])

    b = jnp.stack([jnp.zeros_like(dm), -dm])
    return lax.custom_linear_solve(system, b, solve, symmetric=True)[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def smooth_function(f: Function, m: Array, eigen: Spectrum, scalars: tuple, tol: Array) -> Array:
    """V f(t, *scalars, tol) Vᵀ, as ``matrix_function``. Eigenvalues within ``tol`` of 0 are 0."""
    return matrix_function(f, m, eigen, (*scalars, tol))


def _smooth_function_jvp(f: Function, primals: Any, tangents: Any) -> Any:
    m, (t, vectors), scalars, tol = primals
    dm, _, dscalars, _ = tangents
    eigen, params = Spectrum(jnp.where(jnp.abs(t) <= tol, 0, t), vectors), (*scalars, tol)
    zero = jax.custom_derivatives.SymbolicZero
    terms = [] if isinstance(dm, zero) else [_derivative(f, m, eigen, params, dm)]
    for position, change in enumerate(dscalars, 1):
        if not isinstance(change, zero):
            terms.append(change * matrix_function(slope(f, position), m, eigen, params))
    value = smooth_function(f, *primals)
    return value, symmetrize(sum(terms[1:], terms[0])) if terms else jnp.zeros_like(value)


smooth_function.defjvp(_smooth_function_jvp, symbolic_zeros=True)
