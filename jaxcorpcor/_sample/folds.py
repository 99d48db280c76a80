"""Which rows are held out together, and which are left to fit to."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

FOLDS = 5
# The gap beside a block, in rows per unit of f above 1. In an autoregression the squared
# correlation across it is then about 0.01.
_GAP = 2.4


class Folds(NamedTuple):
    """Per fold, the numbers of its rows, filled up with n; and a mask of the rows to fit to."""

    held: Array
    train: Array

    def of(self, x: Array, fill: float | bool) -> Array:
        """The held-out rows of ``x``, fold by fold."""
        return jnp.take(x, self.held, axis=0, mode="fill", fill_value=fill)


def interleaved(n: int, count: int = FOLDS) -> Folds:
    """Row i is in fold i mod ``count``."""
    fold = jnp.arange(count, dtype=jnp.int32)[:, None]
    held = fold + count * jnp.arange(-(-n // count), dtype=jnp.int32)[None, :]
    return Folds(jnp.minimum(held, n), jnp.arange(n, dtype=jnp.int32)[None, :] % count != fold)


def blocks(used: Array, f: Array, count: int = FOLDS) -> Folds:
    """Runs of equally many ``used`` rows, with a gap on either side that grows with the mean f.

    The other rows keep their place in time. No gap is longer than a tenth of the rows.
    """
    n, total = len(used), jnp.sum(used, dtype=jnp.int32)
    time = jnp.arange(n, dtype=jnp.int32)
    when = jnp.sort(jnp.where(used, time, n))
    edges = jnp.arange(count + 1, dtype=jnp.int32)[:, None] * total // count
    place = edges[:-1] + time[None, : -(-n // count)]
    held = jnp.where(place < edges[1:], when[jnp.minimum(place, n - 1)], n)
    gap = jnp.minimum(jnp.round(_GAP * (f - 1)).astype(jnp.int32), total // 10)
    first, last = held[:, :1], jnp.max(jnp.where(held < n, held, -1), axis=1, keepdims=True)
    return Folds(
        held, used[None, :] & ((time[None, :] < first - gap) | (time[None, :] > last + gap))
    )
