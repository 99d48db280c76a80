"""Ridge regression at the intensity that predicts left-out rows best, from one decomposition."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.control import rarely
from .._core.device.products import own_products
from .._core.numerics import divide, eps, mm, sqrt
from .._linalg.spectral import Spectrum, function_diagonal, function_times, spectrum
from .._sample.moments import Standardized, rescaled
from .._sample.thinning import first_copies
from .._shrinkage.intensity import is_wide, row_scale, small_gram

# The logarithm of λ/(1 - λ) over the mean of the eigenvalues that the rows can give R.
_LEAST, _MOST, _GRID = -9.0, 7.0, 33
_FEW = 0.499  # under half, with no tie for rounding to decide


def _inverse(t: Array, odds: Array) -> Array:
    return 1 / (odds + jnp.maximum(t, 0))


def _inverse_root(t: Array, odds: Array) -> Array:
    """Of R* = λI + (1 - λ)R, times 1 - λ."""
    return jnp.sqrt(_inverse(t, odds) / (1 + odds))


def _trust(data: Standardized) -> Array:
    """The scale of each column: 1, but less if it is at one end in most rows, as a dead unit is.

    Standardising magnifies its few other values, and the next one may be a thousand times as large.
    So its variance counts by the share of those rows, and not at all if one of them has it all.
    That doubt goes as far as the other such columns prove to be indicators, with just two values.
    """
    z, w = data.z, data.w
    ends = (end(jnp.where(w[:, None] > 0, z, 0), axis=0) for end in (jnp.min, jnp.max))
    low, high = (z == end[None, :] for end in ends)
    share = 1 - jnp.maximum(mm(w, low.astype(w.dtype)), mm(w, high.astype(w.dtype)))
    rare, spread = (share < _FEW) & (data.sd > 0), 1 - data.h**2 * mm(w**2, z**4)
    proof, two_valued = jnp.where(rare, spread, 0), jnp.all(low | high | (w[:, None] == 0), axis=0)
    indicators = divide(jnp.sum(jnp.where(two_valued, proof, 0)), jnp.sum(proof))
    trust = jnp.where(share < _FEW, sqrt(2 * share) * (spread + (1 - spread) * indicators), 1)
    return divide(trust, jnp.max(trust))


def _best_odds(data: Standardized, y: Array, gram: Array, eigen: Spectrum) -> Array:
    """λ/(1 - λ) for each response: its posterior mean, which is smooth, unlike the best."""
    w, scale = data.w, row_scale(data)[:, None]
    a, y, root = scale * data.z, scale * y, scale[:, 0] / jnp.sqrt(data.h)

    def errors(odds: Array) -> Array:
        """The mean square in rows that are left out."""
        of: Any = _inverse, gram, eigen, odds
        if is_wide(data):  # Both are over the odds, and nothing cancels in them.
            centering = jnp.eye(len(w), dtype=w.dtype) - jnp.outer(root, root)
            # Small odds would magnify the rounding of y's mean.
            residuals = mm(centering, function_times(*of, y))
            rest = function_diagonal(*of, centering)
        else:
            residuals = y - mm(a, function_times(*of, mm(a.T, y)))
            rest = jnp.maximum(1 - w - function_diagonal(*of, a), eps(w))
        return mm(rest**-2, residuals**2) + eps(w) ** 2

    rows, columns = 1 / mm(w, w), jnp.sum(data.own_share)
    grid = jnp.linspace(_LEAST, _MOST, _GRID, dtype=w.dtype) + jnp.log1p(columns / rows)
    # A mean square is less certain by as much as a few rows carry the response.
    kurtosis = divide(mm(divide(1.0, w), y**4), jnp.sum(y**2, axis=0) ** 2)
    evidence = (
        -rows / jnp.maximum(kurtosis - 1, 2)[None, :] * jnp.log(jax.vmap(errors)(jnp.exp(grid)))
    )
    return jnp.exp(mm(grid, jax.nn.softmax(evidence, axis=0)))


def best_ridge(data: Standardized, y: Array) -> tuple[Array, Array]:
    """The CAR scores and the slopes of standardised responses, each with a λ of its own."""
    trust = _trust(data)
    data = rescaled(data, trust)
    gram = small_gram(data).matrix
    eigen, groups = spectrum(gram), first_copies(data, gram if is_wide(data) else None)

    def of_groups(_: Array) -> Array:
        """Copies would predict each other, so they are left out together, as their mean."""
        w, z, means = (
            jax.ops.segment_sum(data.w[:, None] * v, groups, len(y))
            for v in (jnp.ones_like(y[:, :1]), data.z, y)
        )
        merged = data._replace(z=divide(z, w), w=w[:, 0])
        a = row_scale(merged)[:, None] * merged.z
        gram = own_products(a if is_wide(data) else a.T)
        return _best_odds(merged, divide(means, w), gram, spectrum(gram))

    any_merged = jnp.any(groups != jnp.arange(len(y), dtype=groups.dtype))
    odds = rarely(any_merged, of_groups, _best_odds(data, y, gram, eigen))
    scale = row_scale(data)[:, None]

    def through(f: Callable[[Array, Array], Array]) -> Array:
        each = jax.vmap(lambda odds, y: function_times(f, gram, eigen, odds, y), (0, 1), 1)
        if is_wide(data):
            return mm(data.z.T, scale * each(odds, scale * y))
        return each(odds, mm(data.z.T, scale**2 * y))

    return through(_inverse_root), through(_inverse) * trust[:, None]
