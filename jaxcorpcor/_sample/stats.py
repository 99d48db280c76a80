"""R's ``cor``, ``cov`` and ``var``, and other statistics of pairs of variables."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.axes import axes
from .._core.compiled import Data, Sample, Use, compiled, compiled_with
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
    return Use.SPREAD if method == "pearson" else Use.ORDER


def between_columns(x: Any, y: Any = None, **_: Any) -> str:
    """Of two operands, only one that is a table rather than a vector gives its labels."""
    return "p pp" if y is None else "-p"[np.ndim(x) > 1] + "-q"[np.ndim(y) > 1]


def _between_rows(a: Any, b: Any = None) -> str:
    return "n" * (np.ndim(a) > 1) + (
        "n" * (np.ndim(a) > 1) if b is None else "q" * (np.ndim(b) > 1)
    )


def as_columns(x: Array, y: Array | None) -> tuple[Array, Array | None]:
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


def scalar_for_vectors(result: Array, x: Array, y: Array | None) -> Array:
    return result[0, 0] if x.ndim == 1 and (y is None or y.ndim == 1) else result


def shared_rows(x: Array, y: Array | None) -> Array:
    return count_pairs(*(jnp.isfinite(v.T) for v in (x, x if y is None else y)))


def unit_diagonal(r: Array) -> Array:
    """Exactly 1, but for a constant variable."""
    return jnp.where(diagonal_mask(len(r)) & ~jnp.isnan(r), 1, r)


def from_rank_sums(sums: tuple[Array, ...], x: Array, y: Array | None) -> tuple[Array, Array]:
    """:func:`pairwise_cor`, given the sums of a rank method."""
    r = normalize(*sums[:3])
    return unit_diagonal(symmetrize(r)) if y is None else r, shared_rows(x, y).astype(x.dtype)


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
    a, b = as_columns(x, y)
    if use == PAIRWISE:
        result = pairwise_cor(a, b, method)[0] if correlation else _pairwise_cov(a, b, method)
        return scalar_for_vectors(result, x, y)
    complete = ~jnp.isnan(a if b is None else jnp.hstack([a, b])).any(axis=1)
    if use == "all.obs":
        require(complete, f"The data contain NaN and use is 'all.obs'. Try use={PAIRWISE!r}.")
    if use == "complete.obs":
        require(
            complete.any(), f"No row is complete, as 'complete.obs' needs. Try use={PAIRWISE!r}."
        )
    # XLA would sum a constant vector while it compiles: 30 s for a million rows.
    rows = lax.optimization_barrier(jnp.ones(len(a), bool)) if use == "everything" else complete
    return scalar_for_vectors(_casewise(a, b, rows, method, correlation), x, y)


@axes(between_columns)
@compiled_with(uses=method_uses)
def cor(
    x: Sample, y: Sample | None = None, *, use: str = "everything", method: str = "pearson"
) -> Array:
    """Sample correlations between columns, as R's ``cor`` gives them.

    Pearson's correlation is cov(x, y) / √(var(x) var(y)), and Spearman's is the same of the ranks.
    Kendall's tau-b is the same of the signs of the differences between all pairs of rows.

    Args:
        x: Data of shape (n, p), or a vector, with NaN for missing cells.
        y: A second table of shape (n, q), or a vector. By default it is ``x``.
        use: What a missing value does. Any of these names may be abbreviated.

            - ``"everything"``: the results of its column are NaN.
            - ``"all.obs"``: it is an error.
            - ``"complete.obs"``: its row is dropped. If no row is left, that is an error.
            - ``"na.or.complete"``: its row is dropped. If no row is left, the result is NaN.
            - ``"pairwise.complete.obs"``: each pair of columns uses the rows that it shares.
        method: ``"pearson"``, ``"spearman"`` or ``"kendall"``.

    Returns:
        A matrix of shape (p, q), or a scalar for two vectors. A pair is NaN if either column is
        constant on the rows that it uses.

    Example:
        >>> print(jc.cor([1, 2, 3, np.nan], [1, 3, 2, 9], use="pairwise").round(3))
        0.5
    """
    return _statistic(x, y, use, method, correlation=True)


@axes(between_columns)
@compiled_with(uses=method_uses)
def cov(
    x: Sample, y: Sample | None = None, *, use: str = "everything", method: str = "pearson"
) -> Array:
    """Sample covariances between columns, as R's ``cov`` gives them.

    For two columns x and y the result is::

        Σ (x - mean(x)) (y - mean(y)) / (n - 1)

    Args:
        x: As in :func:`cor`.
        y: As in :func:`cor`.
        use: As in :func:`cor`.
        method: ``"pearson"`` gives the formula above, and ``"spearman"`` the same of the ranks.
            ``"kendall"`` gives the sum of the products of signs over all ordered pairs of rows.
            As in R, the last two cannot be pairwise.

    Returns:
        A matrix of shape (p, q), or a scalar for two vectors.

    Example:
        >>> print(jc.cov([[1, 2], [2, 6], [3, 4]]))
        [[1. 1.]
         [1. 4.]]
    """
    return _statistic(x, y, use, method, correlation=False)


@axes(between_columns)
@compiled
def var(
    x: Sample, y: Sample | None = None, *, na_rm: bool = False, use: str | None = None
) -> Array:
    """The variance of a vector or the covariances of a table, as R's ``var`` gives them.

    For a vector it is Σ (x - mean)² / (n - 1). For a table it is the same as :func:`cov`.

    Args:
        x: As in :func:`cor`.
        y: As in :func:`cor`.
        na_rm: Whether rows with a missing cell are dropped, as by ``use="na.or.complete"``.
        use: One of the choices of :func:`cor`. If it is given, ``na_rm`` is ignored.

    Returns:
        A matrix of shape (p, q), or a scalar for vectors.

    Example:
        >>> print(jc.var([1, 2, 3, np.nan], na_rm=True).round(3))
        1.0
    """
    if use is None:
        use = "na.or.complete" if na_rm else "everything"
    return cov(x, y, use=use)


@axes(_between_rows, a="p np", b="p qp")
@compiled_with(shared_axis=-1)
def cosine_similarity(a: Data, b: Data | None = None) -> Array:
    """Cosines between *rows*, as for embeddings with one word per row: a·b / (‖a‖ ‖b‖).

    Args:
        a: An array of shape (k, d), or one vector of length d.
        b: An array of shape (m, d), or one vector. By default it is ``a``.

    Returns:
        A matrix of shape (k, m), without the axis of an argument that is a vector. A row of zeros
        gives NaN.

    Example:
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
