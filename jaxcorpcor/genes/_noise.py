"""How much wider a pair's null distribution is than its permutations show."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.control import rarely
from .._core.numerics import divide, eps, mm

_LEAST_VARIANCE = 0.1  # of the average


class Noise(NamedTuple):
    """What all genes of a run share, or None for an estimator that does not allow for it.

    Attributes:
        covariates: (tissues, tissues): the factors by which removing them raises each variance.
            It is None if they raise none.
        depths: (donors, tissues): the library sizes if donors differ in them, and else all 1.
    """

    covariates: Any
    depths: Any

    def inflation(self, x: Array) -> Array | None:
        """The factor on the variance of each of a gene's correlations, or None."""
        if self.depths is None:
            return self.covariates
        depths, ones = jnp.asarray(self.depths, x.dtype), jnp.ones((x.shape[1],) * 2, x.dtype)
        factors = rarely(jnp.any(depths != 1), lambda _: _of_depth(x, depths), ones)
        return factors if self.covariates is None else factors * self.covariates


def _of_depth(x: Array, depths: Array) -> Array:
    """A shallow donor is noisy in both tissues, which no permutation of one of them is.

    In each tissue the squared deviations are regressed on 1/√depth and 1/depth. With v the
    variances that this gives, the factor is E(v_a v_b)/(E v_a · E v_b) over the shared donors.
    """
    seen = (~jnp.isnan(x)).astype(x.dtype)

    def along(y: Array, term: Array) -> Array:
        return divide(jnp.sum(y * term, axis=0), jnp.sum(term**2, axis=0))[None, :] * term

    def beyond(y: Array, fitted: Array) -> Array:
        """What a fit leaves, unless that is rounding, as with two depths only."""
        left = y - fitted
        real = jnp.sum(left**2, axis=0) > eps(x) ** 0.5 * jnp.sum(y**2, axis=0)
        return jnp.where(real[None, :], left, 0)

    root, inverse = seen * depths**-0.5, seen / depths
    root = beyond(root, along(root, seen))
    inverse = beyond(inverse, along(inverse, seen) + along(inverse, root))
    squares = jnp.nan_to_num(x - jnp.nanmean(x, axis=0, keepdims=True)) ** 2
    squares = divide(squares, along(squares, seen))
    v = seen * jnp.maximum(1 + along(squares, root) + along(squares, inverse), _LEAST_VARIANCE)
    sums = mm(v.T, seen)
    return jnp.maximum(divide(mm(v.T, v) * mm(seen.T, seen), sums * sums.T), 1)
