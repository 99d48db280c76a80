"""R's ``cor``, ``cov`` and ``var``, and other statistics of pairs of variables."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.axes import axes
from .._core.compiled import Data, Number, Sample, Use, compiled, compiled_with
from .._core.inputs import check_dataset, choose
from .._core.numerics import (
    as_correlation,
    diagonal_mask,
    diagonal_of,
    divide,
    inner,
    mm,
    symmetrize,
    with_diagonal,
)
from .._core.requirements import require, require_finite, require_no_infinity
from .dependence import effective_counts, given_dependence, pair_factors
from .kendall import kendall_sums
from .pearson import complete_pearson, count_pairs, normalize, pairwise_pearson
from .ranks import ranks
from .spearman import spearman_sums

PAIRWISE = "pairwise.complete.obs"
USES = ("everything", "all.obs", "complete.obs", "na.or.complete", PAIRWISE)
METHODS = ("pearson", "kendall", "spearman")


def method_uses(method: Any, **_: Any) -> Use:
    """All but Pearson's see only ranks."""
    method = choose("method", method, METHODS, abbreviate=True)
    return Use.VALUES if method == "pearson" else Use.ORDER


def _between_columns(x: Any, y: Any = None, **_: Any) -> str:
    """Of two operands, only one that is a table rather than a vector gives its labels."""
    return "p pp" if y is None else "-p"[np.ndim(x) > 1] + "-q"[np.ndim(y) > 1]


def _between_rows(a: Any, b: Any = None) -> str:
    return "n" * (np.ndim(a) > 1) + (
        "n" * (np.ndim(a) > 1) if b is None else "q" * (np.ndim(b) > 1)
    )


def _as_columns(x: Array, y: Array | None) -> tuple[Array, Array | None]:
    """Check one or two datasets, taking a vector as one column."""
    x = x[:, None] if x.ndim == 1 else x
    check_dataset("x", x)
    require_no_infinity("x", x)
    if y is None:
        return x, None
    y = y[:, None] if y.ndim == 1 else y
    check_dataset("y", y)
    require_no_infinity("y", y)
    if len(x) != len(y):
        raise ValueError(f"x has {len(x)} rows but y has {len(y)}. They must be the same rows.")
    return x, y


def _scalar_for_vectors(result: Array, x: Array, y: Array | None) -> Array:
    return result[0, 0] if x.ndim == 1 and (y is None or y.ndim == 1) else result


def _shared_rows(x: Array, y: Array | None) -> Array:
    return count_pairs(*(jnp.isfinite(v.T) for v in (x, x if y is None else y)))


def unit_diagonal(r: Array) -> Array:
    """Exactly 1, but for a constant variable."""
    return jnp.where(diagonal_mask(len(r)) & ~jnp.isnan(r), 1, r)


def from_rank_sums(sums: tuple[Array, ...], x: Array, y: Array | None) -> tuple[Array, Array]:
    """:func:`pairwise_cor`, given the sums of a rank method."""
    r = normalize(*sums[:3])
    return unit_diagonal(symmetrize(r)) if y is None else r, _shared_rows(x, y).astype(x.dtype)


def pairwise_cor(x: Array, y: Array | None, method: str) -> tuple[Array, Array]:
    """Each pair's correlation over the rows that it shares, and the number of those rows."""
    if method != "pearson":
        return from_rank_sums((spearman_sums if method == "spearman" else kendall_sums)(x, y), x, y)
    r, n = pairwise_pearson(x, y, correlation=True)
    return unit_diagonal(r) if y is None else r, n


def with_constant_column(r: Array, n: Array) -> Array:
    """The pairs of :func:`pairwise_cor` in which a column has three or more values, all equal."""
    constant = jnp.isnan(diagonal_of(r)) & (diagonal_of(n) > 2)
    return constant[:, None] | constant[None, :]


def _pairwise_cov(x: Array, y: Array | None, method: str) -> Array:
    if method != "pearson":
        raise ValueError(
            f"cov with use={PAIRWISE!r} needs method='pearson', not {method!r}, as in R. "
            "Use cor, or use='complete.obs'."
        )
    return pairwise_pearson(x, y, correlation=False)[0]


def _casewise(x: Array, y: Array | None, rows: Array, method: str, correlation: bool) -> Array:
    """The statistic over the given rows; NaN for a variable with a missing value among them."""

    def prepared(v: Array) -> Array:
        v = jnp.where(jnp.isfinite(v), v, 0)
        if method == "pearson":
            return v
        kept = jnp.where(rows[:, None], v, jnp.nan)
        return ranks(kept) if method == "spearman" else kept

    def spoiled(v: Array) -> Array:
        return jnp.any(jnp.isnan(v) & rows[:, None], axis=0)

    a, b = prepared(x), None if y is None else prepared(y)
    if method == "kendall":
        sums = kendall_sums(a, b)
        result = normalize(*sums) if correlation else 2 * sums[0]
    else:
        result = complete_pearson(a, b, rows, correlation=correlation)
    missing = spoiled(x)[:, None] | spoiled(x if y is None else y)[None, :]
    result = jnp.where(missing, jnp.nan, result)
    result = with_diagonal(result, 1) if correlation and y is None else result
    return jnp.where(inner(*[rows.astype(x.dtype)] * 2) > 1, result, jnp.nan)


def _statistic(x: Array, y: Array | None, use: str, method: str, correlation: bool) -> Array:
    use = choose("use", use, USES, abbreviate=True)
    method = choose("method", method, METHODS, abbreviate=True)
    a, b = _as_columns(x, y)
    if use == PAIRWISE:
        result = pairwise_cor(a, b, method)[0] if correlation else _pairwise_cov(a, b, method)
        return _scalar_for_vectors(result, x, y)
    complete = ~jnp.isnan(a if b is None else jnp.hstack([a, b])).any(axis=1)
    if use == "all.obs":
        require(complete, f"The data contain NaN and use is 'all.obs'. Try use={PAIRWISE!r}.")
    if use == "complete.obs":
        require(
            complete.any(), f"No row is complete, as 'complete.obs' needs. Try use={PAIRWISE!r}."
        )
    # XLA would sum a constant vector while it compiles: 30 s for a million rows.
    rows = lax.optimization_barrier(jnp.ones(len(a), bool)) if use == "everything" else complete
    return _scalar_for_vectors(_casewise(a, b, rows, method, correlation), x, y)


@axes(_between_columns)
@compiled_with(uses=method_uses)
def cor(
    x: Sample, y: Sample | None = None, *, use: str = "everything", method: str = "pearson"
) -> Array:
    """Correlations between the columns of ``x``, or between those of ``x`` and of ``y``.

    Args:
        x: Shape (n, p), or a vector. NaN is missing.
        y: Shape (n, q), or a vector. Two vectors give a scalar.
        use: What a missing value does. ``"everything"``: it makes its variable's results NaN.
            ``"all.obs"``: it is an error. ``"complete.obs"``: its row is dropped, and no rows
            left is an error. ``"na.or.complete"``: the same, but no rows left gives NaN.
            ``"pairwise.complete.obs"``: each pair uses the rows that it shares.
        method: ``"pearson"``, ``"spearman"`` or ``"kendall"`` (tau-b).

    Options may be abbreviated. A pair is NaN if either variable is constant on the rows used.

    >>> nan = float("nan")
    >>> print(jc.cor([1, 2, 3, nan], [1, 3, 2, 9], use="pairwise").round(3))
    0.5
    """
    return _statistic(x, y, use, method, correlation=True)


@axes(_between_columns)
@compiled_with(uses=method_uses)
def cov(
    x: Sample, y: Sample | None = None, *, use: str = "everything", method: str = "pearson"
) -> Array:
    """Covariances with denominator n - 1. Arguments as in :func:`cor`.

    ``"spearman"`` gives the covariance of the ranks, and ``"kendall"`` the sum of sign products
    over ordered pairs of rows. As in R, neither can be pairwise.
    """
    return _statistic(x, y, use, method, correlation=False)


@axes(_between_columns)
@compiled
def var(
    x: Sample, y: Sample | None = None, *, na_rm: bool = False, use: str | None = None
) -> Array:
    """:func:`cov`, with ``na_rm=True`` standing for ``use="na.or.complete"``."""
    if use is None:
        use = "na.or.complete" if na_rm else "everything"
    return cov(x, y, use=use)


@axes(_between_columns)
@compiled
def pair_counts(x: Data, y: Data | None = None, *, dependence: Number | str | None = None) -> Array:
    """The number of rows on which both variables are observed, as integers. Shapes as in cor.

    With ``dependence``, as in :func:`shrinkage_fit`, they are the independent rows that those are
    worth, 1 + (n - 1)/f, as floats. Pass them to :func:`edge_test` or :func:`corshrink_matrix`.

    >>> print(jc.pair_counts([1, 2, 4, 3, 5], dependence=2))
    3.0
    """
    a, b = _as_columns(x, y)
    n, p = _shared_rows(a, b), a.shape[1]
    f = given_dependence(dependence, *n.shape[: 1 if b is None else 2])
    if isinstance(f, str):
        both = pair_factors(a if b is None else jnp.hstack([a, b]), f)
        f = both if b is None else both[:p, p:]
    counts = n.astype(jnp.int32) if f is None else effective_counts(n.astype(x.dtype), f)
    return _scalar_for_vectors(counts, x, y)


@axes(_between_rows, a="p np", b="p qp")
@compiled_with(shared_axis=-1)
def cosine_similarity(a: Data, b: Data | None = None) -> Array:
    """Cosines between the *rows* of ``a`` and of ``b``, as for embeddings with one word per row.

    ``a`` is (k, d) and ``b``, by default ``a``, is (m, d); the result is (k, m). A vector in
    either place drops that axis. A row of zeros gives NaN.

    >>> print(jc.cosine_similarity([[1, 0], [1, 1]], [0, 2]))
    [0.    0.707]
    """

    def directions(name: str, v: Array) -> Array:
        v = v[None, :] if v.ndim == 1 else v
        check_dataset(name, v)
        require_finite(name, v)
        return divide(v, lax.stop_gradient(jnp.max(jnp.abs(v), axis=1, keepdims=True)))

    other = a if b is None else b
    u, v = directions("a", a), directions("a" if b is None else "b", other)
    if u.shape[1] != v.shape[1]:
        raise ValueError(f"Rows of a have length {u.shape[1]} but rows of b have {v.shape[1]}.")
    result = normalize(mm(u, v.T), jnp.sum(u * u, axis=1)[:, None], jnp.sum(v * v, axis=1)[None, :])
    if b is None:
        result = jnp.where(jnp.isnan(result), jnp.nan, as_correlation(result))
    return result.reshape(a.shape[:-1] + other.shape[:-1])
