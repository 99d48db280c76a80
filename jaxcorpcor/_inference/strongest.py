"""The most strongly correlated pairs of columns, each with its test."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.axes import axes
from .._core.compiled import Sample, compiled_with
from .._core.control import map_blocks
from .._core.device.kernels import take
from .._core.inputs import check_count, check_dataset, choose
from .._core.numerics import divide, mm
from .._core.results import public_result
from .._sample.dependence import AUTO, effective_counts
from .._sample.pearson import Variables, normalize
from .._sample.permutation import MIN_SHARED, of_sums, precision_kept
from .._sample.stats import as_columns
from .._sample.worth import adjusted_uses, beyond, check_covariates, cleaned, factors_at
from .single import p_values, q_values
from .tiles import search

_IN_ALL, _PER_COLUMN = 1000, 10
_CELLS_AT_ONCE = 2**18


@public_result
class Pairs(NamedTuple):
    """The result of :func:`strongest_pairs`: vectors, in falling order of ``abs(cor)``.

    With ``per_column`` they are matrices, with a row for each column of x. A place for which no
    pair is left has -1 for ``a`` and ``b``, 0 for ``n``, and NaN for the rest.

    Attributes:
        a: The position of a column of x.
        b: That of its partner, in y if there is one.
        cor: Their correlation over the rows that they share.
        n: The number of those rows.
        p_value: The two-sided p-value, as in :func:`cor_test`.
        q_value: The false discovery rate among all the pairs that were looked at. It is an upper
            bound of Benjamini and Hochberg's, since the weaker pairs are not tested.
    """

    a: Array
    b: Array
    cor: Array
    n: Array
    p_value: Array
    q_value: Array


def _unit_rows(z: Array, seen: Array) -> Array:
    """Centred, of length 1, and in float32."""
    mean = divide(jnp.sum(z, axis=1), jnp.sum(seen, axis=1, dtype=z.dtype))
    z = jnp.where(seen, z - mean[:, None], 0)
    return (z * divide(1.0, jnp.linalg.norm(z, axis=1))[:, None]).astype(jnp.float32)


def _sums(variables: Variables, pair: Array) -> tuple[Array, Array, Array]:
    """Of one pair: its rows, Σxy, and each column's sums of powers from 2 to 4."""
    z, shared = take(variables.z, pair), take(variables.seen, pair).all(axis=0, keepdims=True)
    ones = jnp.ones_like(z[0])
    n = mm(shared[0].astype(z.dtype), ones)
    z = jnp.where(shared, z - divide(mm(jnp.where(shared, z, 0), ones), n)[:, None], 0)
    return n, mm(z[0], z[1]), jnp.stack([mm(z**k, ones) for k in (2, 3, 4)])


@axes("- p-")
@compiled_with(uses=adjusted_uses, autotuned=True)
def strongest_pairs(
    x: Sample,
    y: Sample | None = None,
    *,
    count: int | None = None,
    per_column: bool = False,
    method: str = "pearson",
    covariates: Sample | None = None,
    min_rows: int = MIN_SHARED,
) -> Pairs:
    """Find the pairs of columns with the largest correlations, of either sign, and test them.

    The p x p matrix is never stored, so there may be hundreds of thousands of columns. The search
    is in float32, so the last place may go to either of two pairs that are within 1e-6.

    Args:
        x: Data of shape (n, p), with NaN for missing cells. Those make it some five times as slow.
        y: A second table of shape (n, q), or a vector. Each pair then has a column of each.
        count: How many pairs to give. The default is 1,000, or 10 for each column.
        per_column: Whether each column of ``x`` gets its own strongest partners.
        method: ``"pearson"`` or ``"spearman"``. Each column is ranked once, over all its values,
            whereas :func:`cor` ranks a pair with gaps anew.
        covariates: As in :func:`corshrink_data`.
        min_rows: A pair that shares fewer rows is passed over. Raise it if many cells are missing,
            since a few rows give large correlations by chance.

    Returns:
        A :class:`Pairs`.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(50, 2000))
        >>> x[:, 1234] -= 3 * x[:, 7]
        >>> pairs = jc.strongest_pairs(x, count=3)
        >>> print(pairs.a[0], pairs.b[0], pairs.q_value < 0.05)
        7 1234 [ True False False]
    """
    x, y = as_columns(x, y)
    check_dataset("x", x, min_rows=MIN_SHARED)
    method = choose("method", method, ("pearson", "spearman"), abbreviate=True)
    count = (_PER_COLUMN if per_column else _IN_ALL) if count is None else count
    check_count("count", count, 1)
    check_count("min_rows", min_rows, MIN_SHARED)
    p = x.shape[1]
    partners = p - 1 if y is None else y.shape[1]
    if not partners:
        raise ValueError("x has one column, and so no pair. Columns are variables.")
    count = min(count, partners if per_column else p * partners // (2 if y is None else 1))

    both = x if y is None else jnp.hstack([x, y])
    data, k = cleaned(both, method, True, check_covariates(covariates, len(x)))
    variables = data.values()
    z, seen = lax.stop_gradient(variables.z), variables.seen
    best, tests = search(
        _unit_rows(z, seen), seen, None if y is None else p, count, per_column, min_rows
    )

    found = best.size.ravel() >= 0
    pairs = jnp.stack([best.a.ravel(), best.b.ravel() + (0 if y is None else p)], axis=1)
    pairs = jnp.where(found[:, None], pairs, 0)
    n, xy, powers = map_blocks(lambda v: _sums(variables, v), pairs, _CELLS_AT_ONCE // len(x))
    of_a, of_b = powers.T
    r, null = normalize(xy, of_a[0], of_b[0]), of_sums(n, of_a, of_b)
    found, r = found & ~jnp.isnan(r), jnp.nan_to_num(r)
    f, volatility = factors_at(variables, AUTO, k, pairs[:, 0], pairs[:, 1], n)
    left = beyond(precision_kept(r, null, "pearson"), volatility)
    tested = p_values(r, effective_counts(n, f), null, "pearson", left)
    tested = jnp.where(found, tested, jnp.nan)
    # A pair may be listed under both its columns, so it then counts as two.
    q = q_values(tested, tests.astype(r.dtype) * (2 if per_column and y is None else 1))

    size = jnp.where(found, jnp.abs(lax.stop_gradient(r)), -1).reshape(best.size.shape)
    order = jnp.argsort(-size, axis=-1)
    fields = (best.a, -1), (best.b, -1), (r, jnp.nan), (n.astype(jnp.int32), 0)
    kept = (*(jnp.where(found, v.ravel(), empty) for v, empty in fields), tested, q)
    return Pairs(*(jnp.take_along_axis(v.reshape(size.shape), order, -1) for v in kept))
