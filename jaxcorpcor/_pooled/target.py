"""The average correlation of each pair over many datasets, and its error."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.device.reductions import total
from .._core.numerics import clip, divide, mm, once
from .._linalg.triangle import pack, unpack
from .._sample.permutation import LARGEST
from .evidence import Pairs

# No pair counts for more than one of this precision: in half of the rows, and in all datasets.
_MOST_IN_HALVES, _MOST_IN_ALL = 10, 100
# Imagined pairs, of this precision in all, stand in when p is small.
_IMAGINED, _IMAGINED_VARIANCE = 200, 0.01


class Totals(NamedTuple):
    """Per pair, over datasets: Σ w·r, Σ w, and the number that have the pair."""

    weighted: Array
    weight: Array
    datasets: Array


def totals(pairs: Pairs) -> Totals:
    """One dataset's term. Sum them along the first axis."""
    return Totals(pairs.w * pairs.r, pairs.w, (pairs.w > 0).astype(pairs.w.dtype))


def _mean(t: Totals) -> Pairs:
    return Pairs(divide(t.weighted, t.weight), divide(t.weight, t.datasets))


def shared_noise(first: Totals, second: Totals) -> Array:
    """The part of r's sampling variance that averaging over datasets does not remove.

    The datasets share their rows, and a row that is unusual in one often is in many. It shows in
    the difference between the averages over two disjoint sets of rows.
    """
    a, b = _mean(first), _mean(second)
    w = divide(a.w * b.w, a.w + b.w)
    weight = w / (1 + w / _MOST_IN_HALVES)
    excess = w * (a.r - b.r) ** 2 - divide(2.0, first.datasets + second.datasets)
    return jnp.clip(divide(*jnp.sum(jnp.stack([weight * excess, weight]), axis=(1, 2))), 0, 1)


def fit_target(t: Totals, shared: Array, p: int) -> tuple[Array, Array]:
    """Each pair's average, shrunk towards what its two columns have with the rest; its variance."""
    r, rows = _mean(t)
    w = rows * t.datasets / (1 + shared * t.datasets)
    weight = w / (1 + w / _MOST_IN_ALL)
    whole = total(weight)
    level = divide(total(weight * r), whole)
    terms = once(jnp.stack([weight * (r - level), weight]))
    sums, weights = mm(unpack(terms, p, 0), jnp.ones(p, r.dtype))
    effect = sums / (weights + _IMAGINED)
    base = level + pack(effect[:, None] + effect[None, :])
    excess = jnp.maximum(total(weight * ((r - base) ** 2 - divide(1.0, w))), 0)
    variance = (excess + _IMAGINED_VARIANCE * _IMAGINED) / (whole + _IMAGINED)
    kept = 1 / (1 + w * variance)
    return clip(r + kept * (base - r), -LARGEST, LARGEST), kept * variance
