"""The average of each pair over many datasets, and its error."""

import jax.numpy as jnp
from jax import Array

from .._core.device.reductions import total
from .._core.numerics import clip, divide, mm
from .._core.sampling import sample_of
from .._linalg.triangle import pack, unpack
from .._sample.dependence import standardized
from .._sample.pearson import Variables
from .evidence import Pairs

_MOST_PRECISE = 30  # No pair counts for more than one of this precision.
# Imagined pairs, of this precision in all, stand in when p is small.
_IMAGINED, _IMAGINED_VARIANCE = 200, 0.01
# The shared noise is found from so many products, rows times p², but from no fewer rows than this.
_MOST_PRODUCTS, _FEWEST_ROWS = 2**19, 32


def standard_rows(variables: Variables) -> Array:
    """Some rows of a dataset, with each column standardised."""
    z, seen = standardized(variables)
    p, n = z.shape
    return jnp.where(seen, z, jnp.nan).T[sample_of(n, max(_MOST_PRODUCTS // p**2, _FEWEST_ROWS))]


def shared_noise(rows: Array) -> Array:
    """The part of r's sampling variance that averaging over datasets does not remove.

    The datasets share their rows, and a row that is unusual in one often is in many. So the mean
    over G datasets of a row's product of two cells varies from row to row by more than 1/G.
    """
    rows = rows.transpose(1, 2, 0)
    seen, rows = (~jnp.isnan(rows)).astype(rows.dtype), jnp.nan_to_num(rows)
    products, counts = (pack(mm(v, v.mT)) for v in (rows, seen))
    usual = divide(jnp.sum(products, axis=0), jnp.sum(counts, axis=0))
    excess = (products - counts * usual[None, :]) ** 2 - counts
    return clip(divide(total(excess), total(counts * (counts - 1))), 0, 1)


def terms(pairs: Pairs) -> Array:
    """What one dataset adds to the sums that a target is fitted to."""
    return jnp.stack([pairs.w * pairs.z, pairs.w, (pairs.w > 0).astype(pairs.w.dtype)])


def fit_target(sums: Array, shared: Array, p: int) -> tuple[Array, Array]:
    """Each pair's average, shrunk towards what its two columns have with the rest; its variance."""
    weighted, w, datasets = sums
    z, w = divide(weighted, w), w / (1 + shared * jnp.maximum(datasets - 1, 0))
    weight = w / (1 + w / _MOST_PRECISE)
    whole = total(weight)
    level = divide(total(weight * z), whole)
    rises, weights = jnp.sum(unpack(jnp.stack([weight * (z - level), weight]), p, 0), axis=2)
    leverage = 1 / (weights + _IMAGINED)
    effect = rises * leverage
    base = level + pack(effect[:, None] + effect[None, :])
    excess = jnp.maximum(total(weight * ((z - base) ** 2 - divide(1.0, w))), 0)
    variance = (excess + _IMAGINED_VARIANCE * _IMAGINED) / (whole + _IMAGINED)
    kept = 1 / (1 + w * variance)
    of_base = (pack(leverage[:, None] + leverage[None, :]) + divide(1.0, whole)) / (
        1 + w / _MOST_PRECISE
    )
    return z + kept * (base - z), kept * (variance + of_base)
