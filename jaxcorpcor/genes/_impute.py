"""A gene's unmeasured cells, from each donor's other tissues."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._core.numerics import divide, mm, rescale, sqrt, with_diagonal
from .._shrinkage.em.observed import given_many

_SAFE_EIGENVALUE = 0.01  # which pooling always leaves


def check_can_impute(name: str, options: dict[str, Any]) -> None:
    """Refuse an estimator whose matrix may be singular, or is no covariance or correlation."""
    floor = options.get("min_eigenvalue") or 0
    serves = {
        "pooled": True,
        "corshrink": floor == "auto" or floor >= _SAFE_EIGENVALUE,
        **dict.fromkeys(("cor_shrink", "cov_shrink"), options.get("lam") != 0),
    }
    if not serves.get(name):
        raise ValueError(
            f"--impute needs a matrix that is safe to invert, which {name} with these options does "
            "not give. Use --estimator pooled; cor_shrink or cov_shrink, with --lam above 0; or "
            "corshrink without --min-eigenvalue."
        )


def impute(x: Array, matrix: Array, shared: Array) -> tuple[Array, Array]:
    """The mean and sd of every cell, as :func:`condition` gives them for standardised tissues.

    ``shared`` counts each pair's donors. Where that is 0 for a tissue of the donor, as for ovary
    and testis, nothing says that the donor could have the other, and its cell stays NaN.
    """
    seen = ~jnp.isnan(x)
    count = jnp.sum(seen, axis=0, dtype=x.dtype)
    origin = jnp.max(x, axis=0, initial=-jnp.inf, where=seen)[None, :]
    shifted = jnp.where(seen, x - origin, 0)
    offset = divide(jnp.sum(shifted, axis=0), count)[None, :]
    centered = jnp.where(seen, shifted - offset, 0)
    sd = sqrt(divide(jnp.sum(centered**2, axis=0), count - 1))[None, :]
    cor = with_diagonal(rescale(matrix, divide(1.0, sqrt(jnp.diagonal(matrix)))), 1)
    mean, var = given_many(cor, divide(centered, sd), seen)
    apart = mm(seen.astype(x.dtype), (shared == 0).astype(x.dtype)) > 0
    unknown = jnp.where(apart | (count < 2)[None, :], jnp.nan, 0)
    filled = origin + offset + sd * mean + unknown
    return jnp.where(seen, x, filled), jnp.where(seen, 0, sd * sqrt(var) + unknown)
