"""Whether a correlation is 0: its p-value, its interval, and the false discovery rate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc, ndtri

from .._core.axes import axes
from .._core.compiled import Grouping, Number, Sample, compiled_with
from .._core.device.kernels import IN_BOUNDS, stored, take
from .._core.device.reductions import count
from .._core.device.sorting import order_and_ranks
from .._core.inputs import check_dataset, check_shape, choose
from .._core.numerics import clip, divide, sqrt
from .._core.requirements import require
from .._core.results import public_result
from .._sample.bootstrap import fisher_z
from .._sample.dependence import effective_counts
from .._sample.permutation import (
    LARGEST,
    MIN_SHARED,
    RANK_INFLATION,
    Permutations,
    precision_kept,
)
from .._sample.stats import as_columns, between_columns, scalar_for_vectors
from .._sample.worth import adjusted_uses, prepare_tables
from .null import surprise, tail_beyond

_FEWEST = 2.999  # rows that leave a degree of freedom, with room for rounding


@public_result
class CorTest(NamedTuple):
    """The result of :func:`cor_test`. Each field has the shape of :func:`cor`'s result.

    A pair that has no correlation, or under three rows, has NaN for its test and its interval. The
    diagonal of one table is not counted among the tests, and has a p-value and a q-value of 0.

    Attributes:
        cor: The correlation over the rows that the pair shares.
        n: The number of those rows.
        p_value: The two-sided p-value, for a true correlation of 0.
        q_value: The false discovery rate of Benjamini and Hochberg, among all pairs.
        low: The lower end of the confidence interval.
        high: Its upper end.
    """

    cor: Array
    n: Array
    p_value: Array
    q_value: Array
    low: Array
    high: Array


def q_values(p: Array, tests: Array | None = None) -> Array:
    """Benjamini and Hochberg's, of a vector that holds the least of so many ``tests``, or NaN."""
    if not p.size:
        return p
    known = ~jnp.isnan(p)
    tests = count(known, p.dtype) if tests is None else tests
    rank = order_and_ranks(lax.stop_gradient(p))[2]
    bounds = jnp.where(known, p, 1) * tests / rank.astype(p.dtype)
    ascending = jnp.ones_like(p).at[rank - 1].min(jnp.where(known, bounds, 1), **IN_BOUNDS)
    return jnp.where(known, take(lax.cummin(ascending, reverse=True), rank - 1), jnp.nan)


def p_values(r: Array, rows: Array, null: Permutations, method: str, kept: Array | None) -> Array:
    """Of correlations in what is worth so many ``rows``, if their permutations ``kept`` so much."""
    size = jnp.abs(r) if kept is None else clip(jnp.abs(r), 0, LARGEST)
    share, enough = 1 if kept is None else kept, rows > _FEWEST
    rows = jnp.where(enough, rows, 3)
    if method == "kendall":
        p = erfc(size / null.sd * sqrt(share * (rows - 1) / (null.n - 1) / 2))
    else:
        p = tail_beyond(share * surprise(size), rows - 1)
    if kept is not None:  # Nothing is rarer than one order of m rows, 1/m! by Stirling's formula.
        m = 2 + (rows - 2) * kept
        p = jnp.maximum(p, jnp.exp(m - (m + 0.5) * jnp.log(m)) / (2 * jnp.pi) ** 0.5)
    return jnp.where(enough, p, 1)


def z_variance(rows: Array, method: str) -> Array:
    """Of atanh(r) in normal data. It is vast where there are too few rows to tell."""
    freedom = rows - (4 if method == "kendall" else 3)
    return RANK_INFLATION[method] / jnp.where(freedom > 1e-4, freedom, 1e-4)


def _interval(r: Array, width: Array, kept: Array | None, left: Array | None) -> Array:
    """tanh(atanh(r) ± width), widened for the precision that permutations have ``kept``."""
    far = near = width
    if kept is not None and left is not None:
        # The test is ``left`` more than that, and the interval must not hold a 0 that it rejects.
        far, of_test = width * lax.rsqrt(kept), width * lax.rsqrt(left)
        z = jnp.maximum(fisher_z(jnp.abs(r), LARGEST), of_test)
        near = jnp.minimum(far, jnp.sqrt(of_test * z))
    steps = ((s, s * jnp.tanh(jnp.where(s * r < 0, near, far))) for s in (-1, 1))
    return jnp.stack([divide(r + t, 1 + r * t, s) for s, t in steps])


@axes(between_columns)
@compiled_with(uses=adjusted_uses)
def cor_test(
    x: Sample,
    y: Sample | None = None,
    *,
    method: str = "pearson",
    covariates: Sample | None = None,
    dependence: Grouping | str = "auto",
    se: str = "permutation",
    level: Number = 0.95,
) -> CorTest:
    """Test each correlation against 0, with a confidence interval and a false discovery rate.

    For a pair that shares n normal, independent rows, after k covariates::

        r·√(n - 2 - k) / √(1 - r²) ~ t(n - 2 - k),    atanh(r) ± 1.96/√(n - 3 - k)

    By default both also allow for skewed or tied values and for dependent rows. With
    ``dependence=1, se="normal"`` they equal R's ``cor.test``, for ranks with ``exact=FALSE``.

    Args:
        x: As in :func:`cor`.
        y: As in :func:`cor`.
        method: ``"pearson"``, ``"spearman"`` or ``"kendall"``. The intervals of the last two are
            those of Fieller, Hartley and Pearson (1957).
        covariates: As in :func:`corshrink_data`.
        dependence: As in :func:`corshrink_data`, but the default is always ``"auto"``.
        se: ``"permutation"`` finds a correlation no more surprising than it is among the
            permutations of its own values, nor than one of 0.99. ``"normal"`` is the formula above.
        level: The confidence of the intervals.

    Returns:
        A :class:`CorTest`.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(50, 3))
        >>> test = jc.cor_test(x, x[:, 0] + x[:, 1])
        >>> print(test.q_value[:, 0] < 0.05)
        [ True  True False]
    """
    a, b = as_columns(x, y)
    check_dataset("x", a, min_rows=3)
    check_shape("level", level, ())
    require((level > 0) & (level < 1), "level must lie between 0 and 1, as 0.95 does.")
    permuted = choose("se", se, ("permutation", "normal")) == "permutation"
    data = prepare_tables(a, b, method, dependence, covariates)
    cor, shared, null = data.permutations(often_complete=True)
    r, n, rows = map(data.flat, (cor, shared, effective_counts(shared, data.f)))
    tested, r = ~jnp.isnan(r) & (n > 2), jnp.nan_to_num(r)

    kept = precision_kept(r, null, data.method) if permuted else None
    left = None if kept is None else data.after_volatility(kept)
    p = p_values(r, rows, null, data.method, left)
    p = jnp.where(n < MIN_SHARED, 1, p) if permuted or data.method == "kendall" else p
    p = jnp.where(tested, p, jnp.nan)
    variance = z_variance(rows, choose("method", method, RANK_INFLATION, abbreviate=True))
    width = ndtri((1 + level) / 2) * jnp.sqrt(variance)
    # Computed while it is unpacked, the interval would not vectorise: a quarter of the whole time.
    low, high = stored(lambda: jnp.where(tested[None, :], _interval(r, width, kept, left), jnp.nan))
    q = q_values(p)
    found = (data.matrix(v, own) for v, own in ((p, 0), (q, 0), (low, 1), (high, 1)))
    return CorTest(*(scalar_for_vectors(m, x, y) for m in (cor, shared.astype(jnp.int32), *found)))
