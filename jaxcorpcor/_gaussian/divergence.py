"""The Kullback-Leibler divergence of one normal distribution from another."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._core.axes import axes
from .._core.compiled import compiled
from .._core.fitted import Fitted
from .._core.numerics import mm
from .._core.requirements import require
from .distribution import Gaussian
from .factor import InverseRoot
from .rows import broadcast_map


def check_pair(a: Any, b: Any, *others: type) -> None:
    """Two models of the same columns, or ``others`` that have a mean."""
    for name, value in (("a", a), ("b", b)):
        if not isinstance(value, (Fitted, *others)):
            raise TypeError(
                f"{name} must be a ShrinkageFit or a Gaussian. Make one with gaussian_fit(x), or "
                "from a matrix with gaussian(cov)."
            )
    if (p := a.mean.shape[-1]) != (q := b.mean.shape[-1]):
        raise ValueError(f"a has {p} columns but b has {q}. They must be equal.")
    for g in (g for g in (a, b) if hasattr(g, "lam") and g.mean.ndim == 1):
        known = ~jnp.isnan(g.mean) | jnp.isnan(g.lam)  # failure has its message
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
    check_pair(a, b)
    # Inverted once for each member, and not for each pair.
    b = b._gaussian()._checked(a.mean)
    root = broadcast_map(lambda f: f.inverse_root(), [b.parts.factor], [b.batch_shape])
    b = dataclasses.replace(b, parts=b.parts._replace(factor=InverseRoot(root)))
    a = a._gaussian(regular=False, invertible=False)._checked(b.mean)
    return broadcast_map(_kl, [a, b], [a.batch_shape, b.batch_shape])
