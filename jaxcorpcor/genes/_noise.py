"""How much wider a pair's null distribution is than its permutations show."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.numerics import divide, mm


class Noise(NamedTuple):
    """What all genes of a run share. Either may be None.

    Attributes:
        covariates: (tissues, tissues): the factors by which removing them raises each variance.
        depths: (donors, tissues): the library sizes, if donors differ in them.
    """

    covariates: Any
    depths: Any

    def inflation(self, x: Array) -> Array | None:
        """The factor on the variance of each of a gene's correlations, or None."""
        if self.depths is None:
            return self.covariates
        factors = _of_depth(x, jnp.asarray(self.depths, x.dtype))
        return factors if self.covariates is None else factors * self.covariates


def _of_depth(x: Array, depths: Array) -> Array:
    """A shallow donor is noisy in both tissues, which no permutation of one of them is.

    Counting noise has a variance in proportion to 1/depth. Its share in each tissue comes from a
    regression of the squared deviations. With v the variances that this gives, the factor is
    E(v_a v_b)/(E v_a · E v_b) over the shared donors.
    """
    seen = (~jnp.isnan(x)).astype(x.dtype)

    def about_one(values: Array) -> Array:
        return divide(seen * values, jnp.sum(seen * values, axis=0)[None, :]) * seen.sum(0)[None, :]

    squares = about_one(jnp.nan_to_num(x - jnp.nanmean(x, axis=0, keepdims=True)) ** 2)
    excess = about_one(1 / depths) - seen
    share = divide(jnp.sum(squares * excess, axis=0), jnp.sum(excess**2, axis=0))
    v = seen + jnp.clip(share, 0, 1)[None, :] * excess
    sums = mm(v.T, seen)
    return jnp.maximum(divide(mm(v.T, v) * mm(seen.T, seen), sums * sums.T), 1)
