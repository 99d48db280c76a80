"""What the shared rows of each pair are worth, for everything that states an error rate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.axes import axes
from .._core.compiled import Data, Grouping, compiled
from .._core.numerics import diagonal_of, divide
from .._core.requirements import require_no_infinity
from .._linalg.triangle import pack, unpack
from .dependence import (
    Dependence,
    effective_counts,
    given_dependence,
    is_found,
    repeat_factor,
    row_factors,
    volatility_factors,
)
from .pearson import Variables, count_pairs, shift_variables
from .permutation import MIN_SHARED, Permutations, permutations, precision_kept
from .ranks import ranks
from .repeats import occurrences
from .residuals import shared_residuals
from .stats import as_columns, between_columns, scalar_for_vectors, shared_rows


class Prepared(NamedTuple):
    """The values to correlate and how; and the (p, p) factors f, or None for independent rows."""

    x: Array
    method: str
    variables: Variables
    f: Array | None

    def permutations(self) -> tuple[Array, Array, Permutations]:
        """Their correlations and shared rows, and the permutations of every pair."""
        return permutations(self.x, self.method, self.variables)


def prepare_donors(x: Array, method: str, inflation: Array | None) -> Prepared:
    """For rows that have no order and no copies. ``inflation`` is a further factor."""
    variables = shift_variables(x)
    f = volatility_factors(variables if method == "pearson" else shift_variables(ranks(x)))
    return Prepared(x, method, variables, f if inflation is None else f * inflation.astype(x.dtype))


def check_covariates(covariates: Array | None, n: int) -> Array | None:
    """As (n, k), or None if there are none."""
    if covariates is None:
        return None
    if covariates.ndim not in (1, 2) or len(covariates) != n:
        raise ValueError(
            f"covariates must have shape ({n},) or ({n}, k) but has shape {covariates.shape}. Rows "
            "are observations: a GTEx covariates file must be transposed."
        )
    require_no_infinity("covariates", covariates)
    return covariates.reshape(n, -1) if covariates.size else None


def _of_covariates(x: Array, k: Array) -> Array:
    """f after k covariates were fitted to each column on its own rows.

    For columns with a + 1 and b + 1 rows, of which s + 1 are shared, it is 1/(1 - ks/ab). Without
    gaps that is (n - 1)/(n - 1 - k).
    """
    seen = jnp.isfinite(x.T)
    shared = jnp.maximum(count_pairs(seen, seen).astype(x.dtype) - 1, 0)
    both = diagonal_of(shared)[:, None] * diagonal_of(shared)[None, :]
    return jnp.maximum(both / jnp.maximum(both - k * shared, 1), 1)


def prepare(x: Array, method: str, dependence: Dependence, covariates: Array | None) -> Prepared:
    """Without repeated rows and the effect of covariates, all arguments being checked."""
    found, f, variables = is_found(dependence), None, shift_variables(x)
    if found:
        _, seen, z, unit = variables
        first = occurrences(z, seen)[None, :] > 0
        x = jnp.where(first.T, x, jnp.nan)
        variables = Variables(lax.stop_gradient(x), seen & first, jnp.where(first, z, 0), unit)
    if covariates is not None:
        if method == "kendall":
            raise ValueError("covariates needs method='pearson' or 'spearman', not 'kendall'.")
        x, k = shared_residuals(x, covariates.astype(x.dtype))
        if method == "spearman":  # Values that were tied now rank by the covariates.
            x, method = shared_residuals(ranks(x), covariates.astype(x.dtype))[0], "pearson"
        f, variables = _of_covariates(x, k), shift_variables(x)
    if dependence is None:
        return Prepared(x, method, variables, f)
    if found:
        values = variables if method == "pearson" else shift_variables(ranks(x))
        dependence = row_factors(values, dependence) * volatility_factors(values)
    own = jnp.broadcast_to(jnp.asarray(dependence, x.dtype), (x.shape[1],) * 2)
    return Prepared(x, method, variables, own if f is None else own * f)


def _rows_worth(x: Array, dependence: Dependence) -> Array:
    """The normal, independent rows in which each pair's correlation would be as surprising."""
    data = prepare(x, "pearson", dependence, None)
    r, n, null = data.permutations()
    kept = precision_kept(pack(jnp.nan_to_num(r)), null, "pearson")
    # The correlations that these counts are for have the repeated rows in them.
    _, seen, z, _ = shift_variables(x)
    used, distinct = (jnp.sum(v.any(axis=0), dtype=x.dtype) for v in (seen, data.variables.seen))
    rows = effective_counts(n * divide(used, distinct * repeat_factor(z, seen)), data.f)
    return jnp.where(rows >= MIN_SHARED - 1, 2 + (rows - 2) * unpack(kept, len(r), 1), rows)


@axes(between_columns)
@compiled
def pair_counts(
    x: Data, y: Data | None = None, *, dependence: Grouping | str | None = None
) -> Array:
    """The number of rows in which both columns of each pair are observed, or what they are worth.

    Pass ``pair_counts(x, dependence="auto")`` as ``n`` to :func:`edge_test` or
    :func:`corshrink_matrix`, which cannot see the values themselves. n rows whose correlation has f
    times the usual variance count as 1 + (n - 1)/f.

    Args:
        x: As in :func:`cor`.
        y: As in :func:`cor`.
        dependence: By default the rows are only counted. ``"auto"``, ``"serial"`` and group labels
            are as in :func:`corshrink_data`, and allow for skewed or tied values too. You may also
            give f, as a number or a matrix.

    Returns:
        A matrix of shape (p, q), or a scalar for two vectors. It holds integers, or floats if
        ``dependence`` is given.

    Example:
        >>> print(jc.pair_counts([[1, 1], [2, np.nan], [3, 2]]))
        [[3 2]
         [2 2]]
        >>> print(jc.pair_counts([1, 2, 4, 3, 5], dependence=2))
        3.0
    """
    a, b = as_columns(x, y)
    n, p = shared_rows(a, b), a.shape[1]
    f = given_dependence(dependence, len(a), *n.shape[: 1 if b is None else 2])
    if isinstance(f, str) or is_found(f):
        both = a if b is None else jnp.hstack([a, b])
        counts = _rows_worth(both, f)
        counts = counts if b is None else counts[:p, p:]
    else:
        counts = n.astype(jnp.int32) if f is None else effective_counts(n.astype(x.dtype), f)
    return scalar_for_vectors(counts, x, y)
