"""How far one fit is from another."""

import jax.numpy as jnp
from jax import Array, lax

from .._core.compiled import compiled
from .._core.numerics import mm
from . import power as powers
from .result import ShrinkageFit


@compiled
def kl_divergence(a: ShrinkageFit, b: ShrinkageFit) -> Array:
    """KL(a ‖ b) between the normal distributions of two fits of the same columns, in nats.

    It is ½(tr Σb⁻¹Σa + d² - p + log det Σb - log det Σa), with d² the squared Mahalanobis distance
    of a's mean under b, and infinite if ``a`` is singular. Two wide fits need no p x p matrix.

    >>> x = jax.random.normal(jax.random.key(0), (2, 10, 1000))
    >>> a, b = jc.shrinkage_fit(x[0]), jc.shrinkage_fit(x[1])
    >>> bool(jc.kl_divergence(a, b) > 10 > jc.kl_divergence(a, a))
    True
    """
    for name, fit in (("a", a), ("b", b)):
        if not isinstance(fit, ShrinkageFit):
            raise TypeError(f"{name} must be a ShrinkageFit. Make one with shrinkage_fit(x).")
    ra, rb = a._r, b._r
    if a.var.shape != b.var.shape:
        raise ValueError(f"a has {len(a.var)} columns but b has {len(b.var)}. They must be equal.")
    inverse = b._regular_inverse()
    ratio = a.var * b._reciprocal_sd() ** 2
    scale = jnp.sqrt(ratio)
    # Sums over the columns are of differences, which are small where the fits are alike.
    if ra.z is None:
        trace = jnp.sum(inverse.power.dense(scale) * ra.core, axis=0) - 1
        rows = jnp.zeros((), trace.dtype)
    else:
        diagonal, weight, factor, _ = powers.wide_parts(ra, ratio.dtype)
        trace = inverse.power.diagonal() * ratio * diagonal - 1
        rows = weight * jnp.sum(powers.quadratic_form(rb, inverse, factor.T * scale[:, None]))
    logdets = inverse.logdet - powers.inverse(ra).logdet
    by_column = mm(trace - jnp.log(ratio), jnp.ones_like(trace))
    total = (by_column + rows + logdets + b.mahalanobis(a.mean)) / 2
    # Only rounding can make it negative.
    return total + lax.stop_gradient(jnp.maximum(-total, 0))
