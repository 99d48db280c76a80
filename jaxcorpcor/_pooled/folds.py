"""The pairs of a dataset with each fifth of its rows held out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.device.reductions import every
from .._core.inputs import float_type
from .._linalg.triangle import pack
from .._sample.dependence import Dependence, pair_factors
from .._sample.folds import FOLDS, folds_for
from .._sample.pearson import rough_pearson
from .._sample.permutation import permutations
from .corrections import honest_pairs
from .evidence import Pairs, plain_pairs


class Summary(NamedTuple):
    """The pairs in all rows; per fold, those in the other rows, and in each half of the fold."""

    whole: Pairs
    train: Pairs
    held: Pairs


def summarize(x: Array, dependence: Dependence) -> Summary:
    """A dataset that holds infinity has no pairs."""
    x = lax.stop_gradient(x).astype(float_type(x.dtype))
    x = jnp.where(every(~jnp.isinf(x)), x, jnp.nan)
    f, serial = pair_factors(x, dependence), isinstance(dependence, str)
    halves = folds_for(x, f if serial else None, 2 * FOLDS)

    def of_rows(train: Array) -> Pairs:
        return honest_pairs(*permutations(jnp.where(train[:, None], x, jnp.nan), "pearson"), f)

    without = lax.map(
        of_rows, jnp.vstack([halves.train[::2] & halves.train[1::2], jnp.ones((1, len(x)), bool)])
    )
    r, w = jax.vmap(lambda half: plain_pairs(*rough_pearson(half)))(halves.of(x, jnp.nan))
    # What removing covariates costs all the rows together is hardly felt in a tenth of them.
    w = w / pack(f)[None, :] if serial else w
    # The correlation of a few rows is too near 0 on average (Olkin and Pratt 1958).
    unbiased = r * (1 + (1 - r**2) / (2 * jnp.maximum(w - 1.5, 1)))
    return Summary(
        jax.tree.map(lambda v: v[-1], without),
        jax.tree.map(lambda v: v[:-1], without),
        Pairs(unbiased.reshape(FOLDS, 2, -1), w.reshape(FOLDS, 2, -1)),
    )
