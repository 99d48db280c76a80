"""The Fréchet distance, which takes no p x p matrix if both covariances are of low rank.

For those, tr (ΣaΣb)^(1/2) is ∫ log det(I + ΣaΣb/t²) dt/π over t > 0. Woodbury's identity makes each
determinant small, and the trapezoid rule converges geometrically.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import limits
from .._core.axes import axes
from .._core.compiled import compiled
from .._core.control import rarely
from .._core.device.backend import map_items
from .._core.device.reductions import every, total
from .._core.implicit import first_order_only, with_derivative_of
from .._core.inputs import check_shape, float_type
from .._core.numerics import add_diagonal, diagonal_of, eps, mm, sqrt
from .._core.requirements import require, require_finite, require_symmetric
from .._linalg.decompose import singular_values, thin_svd
from .._linalg.definite import nonzero_power
from .._linalg.spectral import matrix_function, spectrum
from .divergence import check_pair
from .factor import Cholesky, cholesky
from .rows import broadcast_map

_NODES = {4: 20, 8: 96}  # by the bytes of the dtype
_INDEFINITE = 1e-4  # of the largest eigenvalue: beyond the rounding of statistics in float32


class _Statistics(NamedTuple):
    """A mean, and p rows whose outer products sum to the covariance."""

    mean: Array
    root: Array


class _Wide(NamedTuple):
    """A mean, and the covariance diag(diag) + rowsᵀrows."""

    mean: Array
    diag: Array
    rows: Array


def _of_pair(name: str, mean: Any, cov: Any) -> _Statistics:
    mean, cov = jnp.asarray(mean), jnp.asarray(cov)
    mean, cov = (v.astype(float_type(cov.dtype)) for v in (mean, cov))
    cov = require_symmetric(f"The covariance of {name}", cov)
    check_shape(f"The mean of {name}", mean, (len(cov),))
    require_finite(name, mean[None, :] + cov)
    t, _ = eigen = spectrum(cov)
    require(t[0] >= -_INDEFINITE * t[-1], f"The covariance of {name} has a negative eigenvalue.")
    # The eigenvalues of a singular matrix that stand for 0 lie evenly on both sides of it.
    power = jnp.full_like(t[0], 0.5), jnp.maximum(-2 * t[0], 0)
    return _Statistics(mean, matrix_function(nonzero_power, cov, eigen, power))


def _squares(a: Array) -> Array:
    return jnp.sum(a**2)


@jax.custom_jvp
def _apart(a: Array, b: Array, rotation: Array) -> Array:
    return _squares(a - mm(rotation, b))


@_apart.defjvp
def _apart_jvp(primals: Any, tangents: Any) -> Any:
    """At the best rotation, a change in that has no first-order effect."""
    (a, b, rotation), (da, db, _) = first_order_only(primals, primals), tangents
    return _apart(*primals), 2 * jnp.sum((a - mm(rotation, b)) * (da - mm(rotation, db)))


def _of_roots(a: _Statistics, b: _Statistics) -> Array:
    """The least ‖A - QB‖² over rotations Q of the two roots, in which nothing cancels."""
    cross = mm(*lax.stop_gradient((a.root, b.root.T)))
    u, _, vt = thin_svd(jnp.where(jnp.isfinite(cross), cross, 0))
    # A direction that has no partner is at right angles to all of the other root.
    alone = _squares(mm(u.T * jnp.all(vt == 0, axis=1)[:, None].astype(u.dtype), a.root))
    return _apart(b.root, a.root, mm(u, vt).T) + alone


def _logdet(excess: Array) -> tuple[Array, Cholesky]:
    """Of I + excess, to the digits of a small excess; and its factor."""
    lower = cholesky(add_diagonal(excess, 1))
    pivots = diagonal_of(excess) - jnp.sum(jnp.tril(lower, -1) ** 2, axis=1)
    return jnp.sum(jnp.log1p(pivots)), Cholesky(lower.T)


def _by_integral(nodes: int, a: _Wide, b: _Wide, *, even: bool = False) -> Array:
    """tr (ΣaΣb)^(1/2), for traces of at most 1. If ``even``, each diagonal is a constant."""
    both = a.diag * b.diag
    low = jnp.sqrt(jnp.maximum(jnp.min(a.diag) * jnp.min(b.diag), eps(both) ** 2))
    sizes = (jnp.max(g.diag) + jnp.max(jnp.sum(g.rows**2, axis=1)) for g in (a, b))
    high = jnp.sqrt(next(sizes) * next(sizes)) / eps(both) ** 0.25
    # The integrand is even and smooth in u, for t = low·sinh(u). Past the last node it is c/t².
    low, step = lax.stop_gradient((low, jnp.arcsinh(high / low) / (nodes - 1)))
    u = step * jnp.arange(nodes, dtype=step.dtype)
    weights = step * low * jnp.cosh(u) / np.pi
    weights = weights.at[0].multiply(0.5).at[-1].divide(-jnp.expm1(-step))

    pairs = (a.rows, a.rows), (b.rows, a.rows), (b.rows, b.rows)
    plain = [mm(left, right.T) for left, right in pairs]

    def beyond_the_diagonals(t: Array) -> Array:
        own, cross, other = (
            middle[0] * product if even else mm(left * middle[None, :], right.T)
            for (left, right), product, middle in zip(
                pairs, plain, (v / (t**2 + both) for v in (b.diag, t, a.diag)), strict=True
            )
        )
        first, factor = _logdet(own)
        cross = factor.half_solve(cross)
        return first + _logdet(other + mm(cross, cross.T))[0]

    values = map_items(beyond_the_diagonals, low * jnp.sinh(u), a.rows.size + b.rows.size)
    return total(sqrt(both)) + mm(weights, values)


@with_derivative_of(_by_integral)
def _shared(nodes: int, a: _Wide, b: _Wide) -> Array:
    """The same. Under the target ``"identity"`` all nodes share three products: 3 times as fast."""
    uneven = jnp.any((a.diag != a.diag[0]) | (b.diag != b.diag[0]))
    return rarely(uneven, lambda _: _by_integral(nodes, a, b), _by_integral(nodes, a, b, even=True))


def _of_wide(a: _Wide, b: _Wide) -> Array:
    traces = total(a.diag + b.diag) + _squares(a.rows) + _squares(b.rows)
    unit = lax.stop_gradient(jnp.where(traces > 0, traces, 1))
    a, b = (_Wide(g.mean, g.diag / unit, g.rows * lax.rsqrt(unit)) for g in (a, b))
    bare = [every(g.diag == 0) for g in (a, b)]
    regular = (g._replace(diag=jnp.where(bare[0] | bare[1], 1, g.diag)) for g in (a, b))
    shared = _shared(_NODES[unit.dtype.itemsize], *regular)
    for needed, one, other in zip(bare, (a, b), (b, a), strict=True):

        def by_rows(_: Array, one: _Wide = one, other: _Wide = other) -> Array:
            """Without a diagonal, its rows are a whole root."""
            cross = jnp.hstack([one.rows * sqrt(other.diag)[None, :], mm(one.rows, other.rows.T)])
            return jnp.sum(singular_values(jnp.where(jnp.isfinite(cross), cross, 0)))

        shared = rarely(needed, by_rows, shared)
    distance = traces - 2 * unit * shared
    return distance + lax.stop_gradient(jnp.maximum(-distance, 0))  # only rounding is negative


@axes("-")
@compiled
def frechet_distance(a: Any, b: Any) -> Array:
    """The squared Fréchet (2-Wasserstein) distance between two normal distributions, as in FID.

    In the squared units of the columns, it is::

        ‖μa - μb‖² + tr(Σa + Σb - 2 (Σa Σb)^(1/2))

    Two wide fits need no p x p matrix, and their distance is exact to the rounding of their
    total variance. Otherwise it takes one SVD of a p x p matrix.

    Args:
        a: A :class:`Gaussian`, a :class:`ShrinkageFit`, or a pair ``(mean, cov)`` of arrays. The
            last two may be singular, as statistics of few rows are.
        b: Another of the same columns. Batches of Gaussians broadcast against each other.

    Returns:
        A scalar for each pair.

    Example:
        >>> a, b = jc.gaussian([1, 4]), ([0, 1], [[9, 0], [0, 4]])
        >>> print(jc.frechet_distance(a, b).round(3))
        5.0
    """
    a, b = (
        _of_pair(name, *g) if type(g) in (tuple, list) and len(g) == 2 else g
        for name, g in (("a", a), ("b", b))
    )
    check_pair(a, b, _Statistics)
    wide = all(not isinstance(g, _Statistics) and g._is_wide() for g in (a, b))

    def summary(g: Any) -> Any:
        if wide:
            diag, factor = g.low_rank()
            return _Wide(g.mean, diag, factor.mT)
        limits.DECOMPOSED.check("frechet_distance", g.mean.shape[-1])
        return g if isinstance(g, _Statistics) else _Statistics(g.mean, g._root())

    def distance(a: Any, b: Any) -> Array:
        dtype = jnp.promote_types(a.mean.dtype, b.mean.dtype)
        a, b = jax.tree.map(lambda v: v.astype(dtype), (a, b))
        return (_of_wide if wide else _of_roots)(a, b) + _squares(a.mean - b.mean)

    return broadcast_map(distance, [summary(a), summary(b)], [g.mean.shape[:-1] for g in (a, b)])
