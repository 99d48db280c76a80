"""How far one normal distribution is from another."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core import limits
from .._core.axes import axes
from .._core.compiled import compiled
from .._core.implicit import first_order_only
from .._core.numerics import mm
from .._core.requirements import require
from .._linalg.decompose import thin_svd
from .distribution import Gaussian
from .factor import InverseRoot
from .rows import broadcast_map


def _check_pair(a: Any, b: Any) -> None:
    for name, value in (("a", a), ("b", b)):
        if not hasattr(value, "_gaussian"):
            raise TypeError(
                f"{name} must be a ShrinkageFit or a Gaussian. Make one with gaussian_fit(x), or "
                "from a matrix with gaussian(cov)."
            )
    if (p := a.mean.shape[-1]) != (q := b.mean.shape[-1]):
        raise ValueError(f"a has {p} columns but b has {q}. They must be equal.")
    if a.mean.ndim == b.mean.ndim == 1:
        known = ~jnp.isnan(a.mean + b.mean) | jnp.isnan(a.lam + b.lam)  # failure has its message
        require(known, "A fit has no mean for a column that it never observed. Drop that column.")


def _kl(a: Gaussian, b: Gaussian) -> Array:
    (scale, form, factor, *_), ratio = b.parts, a.parts.scale / b.parts.scale
    diagonal, weight, rows = a.parts.form.summands(a.parts.factor)
    # The sum over the columns is of differences, which are small where the two are alike.
    by_column = form.inverse_diagonal(factor) * ratio**2 * diagonal - 1
    by_column = by_column - jnp.log(ratio**2 * a.parts.form.outside_core() / form.outside_core())
    by_row = weight * jnp.sum(form.distance(factor, rows * ratio[None, :]))
    cores, means = b.parts.core_logdet - a.parts.core_logdet, b._distances(a.mean[None, :])[0]
    total = (mm(by_column, jnp.ones_like(scale)) + by_row + cores + means) / 2
    # Only rounding can make it negative.
    return total + lax.stop_gradient(jnp.maximum(-total, 0))


@axes("-")
@compiled
def kl_divergence(a: Any, b: Any) -> Array:
    """The Kullback-Leibler divergence KL(a ‖ b) between two normal distributions, in nats.

    With d² the squared Mahalanobis distance of a's mean under b, it is::

        (tr(Σb⁻¹ Σa) + d² - p + log det Σb - log det Σa) / 2

    Two wide fits to complete data need no p x p matrix.

    Args:
        a: A :class:`Gaussian` or a :class:`ShrinkageFit`.
        b: Another of the same columns. Batches of Gaussians broadcast against each other.

    Returns:
        A scalar for each pair. It is infinite if ``a`` is singular.

    Example:
        >>> print(jc.kl_divergence(jc.gaussian([1, 1]), jc.gaussian([1, 1], mean=[0, 2])).round(3))
        2.0
    """
    _check_pair(a, b)
    # One factorisation at a time, and none in ``_kl``; see ``after``.
    b = b._gaussian()._checked(a.mean)
    root = broadcast_map(lambda f: f.inverse_root(), [b.parts.factor], [b.batch_shape])
    b = b._replace(parts=b.parts._replace(factor=InverseRoot(root)))
    a = a if isinstance(a, Gaussian) else a._after(jnp.nan_to_num(root).astype(a.mean.dtype))
    a = a._gaussian(regular=False, invertible=False)._checked(b.mean)
    return broadcast_map(_kl, [a, b], [a.batch_shape, b.batch_shape])


def _frechet(a: tuple[Array, Array], b: tuple[Array, Array]) -> Array:
    """The least ‖A - QB‖² over rotations Q of the two roots, in which nothing cancels."""
    dtype = jnp.promote_types(a[0].dtype, b[0].dtype)
    (mean_a, root_a), (mean_b, root_b) = jax.tree.map(lambda v: v.astype(dtype), (a, b))
    cross = mm(*lax.stop_gradient((root_a, root_b.T)))
    u, _, vt = thin_svd(jnp.where(jnp.isfinite(cross), cross, 0))
    # A direction that has no partner is at right angles to all of the other root.
    alone = _squares(mm(u.T * jnp.all(vt == 0, axis=1)[:, None].astype(dtype), root_a))
    return _apart(root_b, root_a, mm(u, vt).T) + alone + _squares(mean_a - mean_b)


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


@axes("-")
@compiled
def frechet_distance(a: Any, b: Any) -> Array:
    """The squared Fréchet (2-Wasserstein) distance between two normal distributions, as in FID.

    In the squared units of the columns, it is::

        ‖μa - μb‖² + tr(Σa + Σb - 2 (Σa Σb)^(1/2))

    It takes one SVD of a p x p matrix. A fit may be singular.

    Args:
        a: A :class:`Gaussian` or a :class:`ShrinkageFit`.
        b: Another of the same columns. Batches of Gaussians broadcast against each other.

    Returns:
        A scalar for each pair.

    Example:
        >>> a, b = jc.gaussian([1, 4]), jc.gaussian([9, 4], mean=[0, 1])
        >>> print(jc.frechet_distance(a, b).round(3))
        5.0
    """
    _check_pair(a, b)
    limits.DECOMPOSED.check("frechet_distance", a.mean.shape[-1])
    pairs = [(g.mean, g._root()) for g in (a, b)]
    return broadcast_map(_frechet, pairs, [g.mean.shape[:-1] for g in (a, b)])
