"""The square root S of a positive definite matrix, its inverse, and solves with sums of its powers.

Each derivative is the solution of a linear equation that the eigenvectors make diagonal. So it
holds at repeated eigenvalues and to any order, and takes no second decomposition.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core import limits
from .._core.numerics import eps, mm
from .spectral import Spectrum, compose, rotate_scale


def root_spectrum(m: Array, least: float | None = None) -> Spectrum:
    """Of S, with no eigenvalue of ``m`` below ``least``, or else the rounding of the largest."""
    m = lax.stop_gradient(m)
    limits.DECOMPOSED.check("An eigendecomposition", len(m))
    vectors, t = lax.linalg.eigh(jnp.where(jnp.isfinite(m), m, 0).T, symmetrize_input=False)
    return Spectrum(jnp.sqrt(jnp.maximum(t, eps(t) * t[-1] if least is None else least)), vectors)


@jax.custom_jvp
def square_root(m: Array, roots: Spectrum) -> Array:
    """S, whose spectrum is ``roots``."""
    return compose(roots.vectors, roots.values)


@square_root.defjvp
def _square_root_jvp(primals: Any, tangents: Any) -> Any:
    root, (s, v) = square_root(*primals), primals[1]
    return root, lax.custom_linear_solve(
        lambda change: mm(root, change) + mm(change, root),
        tangents[0],
        lambda _, dm: rotate_scale(v, 1 / (s[:, None] + s[None, :]), dm),
        symmetric=True,
    )


@jax.custom_jvp
def inverse_square_root(m: Array, roots: Spectrum) -> Array:
    """S⁻¹."""
    return compose(roots.vectors, 1 / roots.values)


@inverse_square_root.defjvp
def _inverse_square_root_jvp(primals: Any, tangents: Any) -> Any:
    inverse = inverse_square_root(*primals)
    change = _square_root_jvp(primals, tangents)[1]
    return inverse, -mm(mm(inverse, change), inverse)


def divided(rows: Array, m: Array, roots: Spectrum, of: Callable[[Array], Array]) -> Array:
    """``rows`` m⁻¹, where m has the eigenvectors of ``roots`` and the eigenvalues ``of`` theirs.

    The rows go to the eigenvectors' basis and back. With m⁻¹ itself, rounding in the large entries
    that belong to weak directions would swamp the strong ones.
    """
    s, v = roots
    return lax.custom_linear_solve(
        lambda x: mm(x, m), rows, lambda _, y: mm(mm(y, v) / of(s)[None, :], v.T), symmetric=True
    )
