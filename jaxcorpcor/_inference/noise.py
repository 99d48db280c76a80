"""Which entries of a correlation matrix one null can describe, and on what scale."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc

from .._core.numerics import diagonal_mask, divide, eps, mm, rescale, sqrt, with_diagonal
from .null import surprise

# Exact zeros beyond this share of the pairs, and far more common than the next value, are fill.
_CHANCE_ZEROS = 0.01
# Limits of three statistics that are each about 1 for independent noise of one size.
_UNEQUAL, _STANDS_OUT, _STRUCTURED = 1.3, 2.0, 2.0
# Where the calls join columns that are this much noisier than the rest, two other limits serve.
_NOISIER, _STANDS_FAR_OUT, _HARDLY_STRUCTURED = 1.1, 4.0, 1.3
_SPECTRUM_COLUMNS = 128
_ROUNDED_DIAGONAL = 1.05  # the 1, with room for entries that were printed short


def informative(r: Array) -> Array:
    """The pairs that hold data: not NaN, nor the zeros that stand for a constant column or a gap.

    Where every entry is 0, as full shrinkage leaves them, they all count.
    """
    known = ~jnp.isnan(r) & ~diagonal_mask(len(r))
    size = jnp.where(known, jnp.abs(lax.stop_gradient(r)), 0)
    largest = jnp.max(size, axis=1)
    varies = largest >= 100 * eps(r) * jnp.max(largest)
    return known & varies[:, None] & varies[None, :]


def without_fill(values: Array, used: Array) -> Array:
    """``used``, less the zeros if there are more than rounding or ranks would give."""
    size = jnp.abs(lax.stop_gradient(values))
    least = jnp.min(jnp.where(used & (size > 0), size, jnp.inf))
    zeros, following, count = (
        jnp.sum(used & flags, dtype=size.dtype) for flags in (size == 0, size == least, True)
    )
    fill = (zeros > _CHANCE_ZEROS * count) & (zeros > 2 * following + 2) & (2 * zeros < count)
    return used & ~(fill & (size == 0))


def beyond_noise(r: Array, used: Array, level: float) -> Array:
    """Whether any of these pairs stands out from all that are weaker, at this level.

    A null that is fitted to the middle of a few hundred pairs is often too narrow. So each of the
    strongest is judged by the variance of the pairs below it, and of the rest cut to its size.
    """
    squares = jnp.sort(jnp.where(used, surprise(lax.stop_gradient(r)), 0))[::-1]
    pairs, rank = jnp.sum(used, dtype=r.dtype), jnp.arange(1, len(r) + 1, dtype=r.dtype)
    variance = divide(lax.cumsum(squares, reverse=True) + (rank - 1) * squares, pairs)
    p_values = erfc(sqrt(divide(squares, 2 * variance)))
    return jnp.any(p_values * pairs < level * rank)


def _indefinite(r: Array) -> Array:
    """Whether complete data could give these neither as correlations nor as partial ones."""
    signed = jnp.stack([with_diagonal(m, _ROUNDED_DIAGONAL) for m in (r, -r)])
    return jnp.isnan(lax.map(jnp.linalg.cholesky, signed)[:, -1, -1]).all()


def like_unequal_noise(r: Array, known: Array, called: Array) -> Array:
    """Whether r looks like nothing but noise whose size differs between columns, as gaps make it.

    Real networks have unequal columns too. But with each column brought to one size, they keep an
    entry beyond the largest of so many normal values, or a spectrum unlike Wigner's semicircle.
    The sizes leave out the strongest pairs that were ``called`` edges. Few columns give those sizes
    poorly, so it is also asked where the calls fall.
    """
    r = jnp.where(known, lax.stop_gradient(r), 0)
    partners = jnp.sum(known & ~called, axis=1, dtype=r.dtype)
    total, columns = jnp.sum(partners), jnp.sum(partners > 0, dtype=r.dtype)
    squares = jnp.sum(jnp.where(called, 0, r) ** 2, axis=1)
    mean = divide(jnp.sum(squares), total)
    noise = divide(squares, partners * mean)
    unequal = divide(mm(partners, (noise - 1) ** 2) / 2, columns)
    z = rescale(r, divide(1.0, sqrt(noise * sqrt(mean))))
    largest = jnp.max(z**2) / (2 * jnp.log(total))
    step = -(-len(r) // _SPECTRUM_COLUMNS)
    square = mm(z[::step, ::step], z[::step, ::step])
    fourth = divide(jnp.sum(square**2), 2 * jnp.sum(jnp.diagonal(square) ** 2))
    plainly = (unequal > _UNEQUAL) & (largest < _STANDS_OUT) & (fourth < _STRUCTURED)
    calls = jnp.sum(known & called, axis=1, dtype=r.dtype)
    featureless = (largest < _STANDS_FAR_OUT) & (fourth < _HARDLY_STRUCTURED)
    on_noisy = mm(calls, noise) > _NOISIER * jnp.sum(calls)
    return plainly | (on_noisy & (featureless | _indefinite(r[::step, ::step])))
