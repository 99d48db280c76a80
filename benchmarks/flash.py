"""An imputation baseline: correlations of the matrix completed by FLASH.

Empirical Bayes matrix factorisation (Wang and Stephens 2021), with point-normal priors and one
noise variance per column. Factors are added while they raise the evidence bound, then backfitted.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

import jaxcorpcor as jc

from .soft_impute import standardized

_MAX_FACTORS = 12
_GREEDY_STEPS = 40
_SWEEPS = 20


class _Side(NamedTuple):
    """A factor's loadings on rows or on columns: their moments, their prior, and the divergence."""

    mean: Array
    square: Array
    share: Array
    variance: Array
    divergence: Array


class _Rest(NamedTuple):
    """What some factors leave: the residual, and per column its variance under their posterior."""

    residual: Array
    uncertainty: Array


def normal_means(a: Array, b: Array, share: Array, variance: Array) -> _Side:
    """EM for θ ~ (1 - share)·δ₀ + share·N(0, variance), under the likelihood exp(bθ - aθ²/2)."""

    def posterior(share: Array, variance: Array) -> tuple[_Side, Array]:
        left = variance / (1 + a * variance)
        slab = jnp.log(share) + (b**2 * left - jnp.log1p(a * variance)) / 2
        evidence = jnp.logaddexp(slab, jnp.log1p(-share))
        present = jnp.exp(slab - evidence)
        mean, square = present * b * left, present * ((b * left) ** 2 + left)
        divergence = jnp.sum(b * mean - a * square / 2 - evidence)
        return _Side(mean, square, share, variance, divergence), present

    for _ in range(2):
        side, present = posterior(share, variance)
        share = jnp.clip(present.mean(), 1e-6, 1 - 1e-6)
        variance = side.square.sum() / present.sum()
    return posterior(share, variance)[0]


@jax.jit
def flash_complete(z: Array, seen: Array) -> Array:
    """The posterior mean of the low-rank part of ``z``, which is 0 where not ``seen``."""
    mask = seen.astype(z.dtype)
    counts = jnp.maximum(mask.sum(axis=0), 1)

    def without(rest: _Rest, factor: tuple[_Side, _Side], sign: float = 1) -> _Rest:
        u, v = factor
        extra = (u.square @ mask) * v.square - (u.mean**2 @ mask) * v.mean**2
        residual = rest.residual - sign * mask * jnp.outer(u.mean, v.mean)
        return _Rest(residual, rest.uncertainty + sign * extra)

    def noise(rest: _Rest) -> Array:
        return jnp.maximum((jnp.sum(rest.residual**2, axis=0) + rest.uncertainty) / counts, 1e-3)

    def refit(rest: _Rest, factor: tuple[_Side, _Side]) -> tuple[_Side, _Side]:
        (u, v), precision = factor, 1 / noise(without(rest, factor))
        u = normal_means(
            mask @ (precision * v.square), rest.residual @ (precision * v.mean), *u[2:4]
        )
        v = normal_means(
            precision * (u.square @ mask), precision * (u.mean @ rest.residual), *v[2:4]
        )
        return u, v

    def start(mean: Array) -> _Side:
        return _Side(mean, mean**2, jnp.array(0.9), jnp.mean(mean**2) + 1e-9, jnp.array(0.0))

    def greedy(state: tuple[_Rest, Array], _: None) -> Any:
        rest, going = state
        v = jnp.linalg.eigh(rest.residual.T @ rest.residual)[1][:, -1]
        factor = start(rest.residual @ v), start(v)
        factor = lax.fori_loop(0, _GREEDY_STEPS * going, lambda _, f: refit(rest, f), factor)
        fit = counts @ jnp.log(noise(rest) / noise(without(rest, factor))) / 2
        going &= fit > factor[0].divergence + factor[1].divergence
        factor = jax.tree.map(lambda leaf: jnp.where(going, leaf, 0), factor)
        return (without(rest, factor), going), (factor, going)

    first = _Rest(z, jnp.zeros(z.shape[1])), jnp.array(True)
    (rest, _), (factors, kept) = lax.scan(greedy, first, length=_MAX_FACTORS)

    def backfit(step: Array, state: Any) -> Any:
        rest, factors = state
        k = step % kept.sum()
        factor = jax.tree.map(lambda leaf: leaf[k], factors)
        rest = without(rest, factor, -1)
        factor = refit(rest, factor)
        return without(rest, factor), jax.tree.map(lambda a, b: a.at[k].set(b), factors, factor)

    u, v = lax.fori_loop(0, _SWEEPS * kept.sum(), backfit, (rest, factors))[1]
    return u.mean.T @ v.mean


@jax.jit
def flash_cor(x: Array) -> Array:
    z, seen = standardized(x)
    return jc.cor_shrink(jnp.where(seen, z, flash_complete(z, seen)), lam=0)
