"""The pairs of a dataset with each fifth of its rows held out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.control import to_blocks
from .._core.inputs import float_type
from .._sample.permutation import permutations
from .._sample.stats import pairwise_cor
from .corrections import honest_pairs
from .evidence import Pairs, plain_pairs

FOLDS = 5


class Summary(NamedTuple):
    """The pairs in all rows; per fold, those in the other rows, and in each half of the fold."""

    whole: Pairs
    train: Pairs
    held: Pairs


def summarize(x: Array, inflation: Array | None) -> Summary:
    """Row i is in half-fold i mod 10. A dataset that holds infinity has no pairs."""
    x = lax.stop_gradient(x).astype(float_type(x.dtype))
    x = jnp.where(jnp.isinf(x).any(), jnp.nan, x)
    fold = jnp.arange(len(x), dtype=jnp.int32)[:, None] % (2 * FOLDS) // 2

    def leave_out(k: Array) -> Pairs:
        rest = jnp.where(fold == k, jnp.nan, x)
        return honest_pairs(*permutations(rest, "pearson"), inflation)

    # No row is in the fold past the last, so that one gives the whole.
    without = lax.map(leave_out, jnp.arange(FOLDS + 1, dtype=jnp.int32))
    halves = to_blocks(x, 2 * FOLDS, jnp.nan).swapaxes(0, 1)
    r, w = lax.map(lambda half: plain_pairs(*pairwise_cor(half, None, "pearson")), halves)
    # The correlation of a few rows is too near 0 on average (Olkin and Pratt 1958).
    unbiased = r * (1 + (1 - r**2) / (2 * jnp.maximum(w - 1.5, 1)))
    return Summary(
        jax.tree.map(lambda v: v[-1], without),
        jax.tree.map(lambda v: v[:-1], without),
        Pairs(unbiased.reshape(FOLDS, 2, -1), w.reshape(FOLDS, 2, -1)),
    )
