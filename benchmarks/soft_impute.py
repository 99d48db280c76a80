"""An imputation baseline: correlations of the matrix completed by soft-impute.

Mazumder, Hastie and Tibshirani (2010). The threshold is the one on a falling path that best
predicts a tenth of the observed cells, held out.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

import jaxcorpcor as jc

_STEPS = 25  # per threshold, each starting from the solution before


def _path(z: Array, seen: Array, thresholds: Array) -> Array:
    def solve(low_rank: Array, threshold: Array) -> tuple[Array, Array]:
        def step(_: int, low_rank: Array) -> Array:
            filled = jnp.where(seen, z, low_rank)
            squares, v = jnp.linalg.eigh(filled.T @ filled)
            kept = jnp.maximum(1 - threshold / jnp.sqrt(jnp.maximum(squares, 1e-12)), 0)
            return filled @ ((v * kept[None, :]) @ v.T)

        low_rank = lax.fori_loop(0, _STEPS, step, low_rank)
        return low_rank, low_rank

    return lax.scan(solve, jnp.zeros_like(z), thresholds)[1]


def standardized(x: Array) -> tuple[Array, Array]:
    """With 0 in the gaps; and which cells are observed."""
    z = (x - jnp.nanmean(x, axis=0, keepdims=True)) / jnp.nanstd(x, axis=0, keepdims=True)
    return jnp.nan_to_num(z), ~jnp.isnan(x)


@jax.jit
def soft_impute_cor(x: Array) -> Array:
    z, seen = standardized(x)
    thresholds = jnp.linalg.norm(z, 2) * jnp.geomspace(0.9, 0.03, 12)
    held = seen & jax.random.bernoulli(jax.random.key(0), 0.1, x.shape)
    errors = jnp.sum(
        (_path(z, seen & ~held, thresholds) - z[None]) ** 2, axis=(1, 2), where=held[None]
    )
    return jc.cor_shrink(jnp.where(seen, z, _path(z, seen, thresholds)[jnp.argmin(errors)]), lam=0)
