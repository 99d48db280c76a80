"""What the shared rows of each pair are worth, for everything that states an error rate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.axes import axes
from .._core.compiled import Data, Grouping, Use, compiled
from .._core.control import map_blocks
from .._core.inputs import choose
from .._core.numerics import diagonal_of, divide, sqrt
from .._core.requirements import require_no_infinity
from .._linalg.triangle import unpack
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
from .permutation import MIN_SHARED, Permutations, flat_pairs, permutations, precision_kept
from .ranks import ranks
from .repeats import occurrences
from .residuals import shared_residuals
from .stats import (
    METHODS,
    as_columns,
    between_columns,
    method_uses,
    pairwise_cor,
    scalar_for_vectors,
    shared_rows,
)

_BLOCK = 256  # columns whose dependence is found together, where not all pairs are wanted


class Prepared(NamedTuple):
    """The values to correlate and how; and each pair's factor f, or None for independent rows.

    With ``split`` the pairs are those between so many first columns and the rest.
    """

    x: Array
    method: str
    variables: Variables
    f: Array | None
    split: int | None = None
    volatility: Array | None = None  # the factor of f that is due to it

    def values(self) -> Variables:
        """What the method correlates: the variables themselves, or else their ranks."""
        return self.variables if self.method == "pearson" else shift_variables(ranks(self.x))

    def sides(self) -> tuple[Variables, Variables]:
        """The two tables, or else the one twice."""
        if self.split is None:
            return self.variables, self.variables
        data, *rest = self.variables
        a, b = (
            Variables(data[:, part], *(v[part] for v in rest))
            for part in (slice(self.split), slice(self.split, None))
        )
        return a, b

    def correlations(self) -> tuple[Array, Array]:
        """Those of all pairs, and their shared rows."""
        x, y = (self.x, None) if self.split is None else jnp.split(self.x, [self.split], axis=1)
        assert x is not None
        return pairwise_cor(x, y, self.method)

    def permutations(self, *, often_complete: bool = False) -> tuple[Array, Array, Permutations]:
        """The same, and the permutations of every pair."""
        return permutations(*self.sides(), self.method, often_complete)

    def after_volatility(self, kept: Array) -> Array:
        """What a test must still allow for, of the precision that permutations have ``kept``."""
        return kept if self.volatility is None else beyond(kept, self.flat(self.volatility))

    def flat(self, m: Array) -> Array:
        """One value for each pair."""
        return flat_pairs(m, self.split is None)

    def matrix(self, values: Array, diagonal: float) -> Array:
        """The reverse."""
        if self.split is None:
            return unpack(values, self.x.shape[1], diagonal)
        return values.reshape(self.split, -1)


def beyond(kept: Array, volatility: Array) -> Array:
    """Extreme values show both as volatility and among permutations, and count by the worse."""
    return jnp.minimum(kept * volatility, 1)


def adjusted_uses(method: Any, covariates: Any, **_: Any) -> Use:
    """Residuals need the values, whatever the method."""
    return method_uses(method) if covariates is None else Use.SPREAD


def prepare_donors(x: Array, method: str, inflation: Array | None) -> Prepared:
    """For rows that have no order and no copies. ``inflation`` is a further factor."""
    data = Prepared(x, method, shift_variables(x), None)
    f = volatility_factors(data.values())
    return data._replace(f=f if inflation is None else f * inflation.astype(x.dtype), volatility=f)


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


def _of_covariates(k: Array, shared: Array, own: Array, other: Array) -> Array:
    """f after k covariates were fitted to each column on its own rows.

    For columns with a + 1 and b + 1 rows, of which s + 1 are shared, it is 1/(1 - ks/ab). Without
    gaps that is (n - 1)/(n - 1 - k).
    """
    s, a, b = (jnp.maximum(n - 1, 0) for n in (shared, own, other))
    return jnp.maximum(a * b / jnp.maximum(a * b - k * s, 1), 1)


def cleaned(
    x: Array, method: str, distinct: bool, covariates: Array | None
) -> tuple[Prepared, Array | None]:
    """With ``distinct`` rows if asked, and without the effect of covariates; and their rank."""
    variables = shift_variables(x)
    if distinct:
        _, seen, z, unit = variables
        first = occurrences(z, seen)[None, :] > 0
        x = jnp.where(first.T, x, jnp.nan)
        variables = Variables(lax.stop_gradient(x), seen & first, jnp.where(first, z, 0), unit)
    if covariates is None:
        return Prepared(x, method, variables, None), None
    if method == "kendall":
        raise ValueError("covariates needs method='pearson' or 'spearman', not 'kendall'.")
    x, k = shared_residuals(x, covariates.astype(x.dtype))
    if method == "spearman":  # Values that were tied now rank by the covariates.
        x = shared_residuals(ranks(x), covariates.astype(x.dtype))[0]
    return Prepared(x, "pearson", shift_variables(x), None), k


def _found(values: Variables, dependence: Array | str) -> Array:
    """Two matrices: f of the order or the groups, and f of the volatility."""
    return jnp.stack([row_factors(values, dependence), volatility_factors(values)])


def factors_at(
    values: Variables, dependence: Any, k: Array | None, i: Any, j: Any, shared: Array
) -> tuple[Array, Array]:
    """f of the pairs of the columns i and j, and its volatility, without a matrix of many columns.

    Each column then gets an a, for f = 1 + a_i·a_j, among a sample of the others. Volatility and
    groups have that form, and it is a bound for order in time.
    """
    _, seen, z, unit = values
    p, blocks = len(z), -(-len(z) // _BLOCK)

    def loadings(some: Array) -> Array:
        f = _found(Variables(z[some].T, seen[some], z[some], unit[some]), dependence)
        return sqrt(jnp.maximum(jax.vmap(diagonal_of)(f), jnp.mean(f, axis=2)) - 1)

    if not is_found(dependence):
        volatility = jnp.ones_like(shared)
        f = volatility * (1 if dependence is None else dependence)
    elif blocks == 1:
        f, volatility = _found(values, dependence)[:, i, j]
    else:
        index = jnp.arange(p + -p % blocks, dtype=jnp.int32) % p
        a = map_blocks(loadings, index.reshape(-1, blocks).T, 1).transpose(1, 2, 0).reshape(2, -1)
        f, volatility = 1 + a[:, i] * a[:, j]
    own = jnp.sum(seen, axis=1, dtype=z.dtype)
    f = f if k is None else f * _of_covariates(k, shared, own[i], own[j])
    return f * volatility, volatility


def prepare(
    x: Array,
    method: str,
    dependence: Dependence,
    covariates: Array | None,
    split: int | None = None,
) -> Prepared:
    """Without repeated rows and the effect of covariates, all arguments being checked."""
    found = is_found(dependence)
    data, k = cleaned(x, method, found, covariates)
    data, f, volatility = data._replace(split=split), None, None
    values = data.values() if found else data.variables
    shared = count_pairs(*(side.seen for side in data.sides())).astype(x.dtype)
    if split is not None:
        i, j = np.ogrid[:split, split : x.shape[1]]
        f, volatility = factors_at(values, dependence, k, i, j, shared)
        return data._replace(f=f, volatility=volatility)
    if dependence is not None and found:
        volatility = volatility_factors(values)
        f = row_factors(values, dependence) * volatility
    elif dependence is not None:
        f = jnp.broadcast_to(jnp.asarray(dependence, x.dtype), shared.shape)
    if k is not None:
        rows = diagonal_of(shared)
        f = (1 if f is None else f) * _of_covariates(k, shared, rows[:, None], rows[None, :])
    return data._replace(f=f, volatility=volatility)


def prepare_tables(
    x: Array, y: Array | None, method: str, dependence: Dependence, covariates: Array | None
) -> Prepared:
    """The same for the pairs within x, or between x and y. It checks the options."""
    method = choose("method", method, METHODS, abbreviate=True)
    dependence = given_dependence(dependence, *x.shape, *(() if y is None else y.shape[1:]))
    both, split = (x, None) if y is None else (jnp.hstack([x, y]), x.shape[1])
    return prepare(both, method, dependence, check_covariates(covariates, len(x)), split)


def _rows_worth(x: Array, y: Array | None, dependence: Dependence) -> Array:
    """The normal, independent rows in which each pair's correlation would be as surprising."""
    data = prepare_tables(x, y, "pearson", dependence, None)
    r, n, null = data.permutations()
    kept = precision_kept(data.flat(jnp.nan_to_num(r)), null, "pearson")
    # The correlations that these counts are for have the repeated rows in them.
    _, seen, z, _ = shift_variables(x if y is None else jnp.hstack([x, y]))
    used, distinct = (jnp.sum(v.any(axis=0), dtype=x.dtype) for v in (seen, data.variables.seen))
    rows = effective_counts(n * divide(used, distinct * repeat_factor(z, seen)), data.f)
    return jnp.where(rows >= MIN_SHARED - 1, 2 + (rows - 2) * data.matrix(kept, 1), rows)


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
    n = shared_rows(a, b)
    f = given_dependence(dependence, len(a), *n.shape[: 1 if b is None else 2])
    if isinstance(f, str) or is_found(f):
        counts = _rows_worth(a, b, f)
    else:
        counts = n.astype(jnp.int32) if f is None else effective_counts(n.astype(x.dtype), f)
    return scalar_for_vectors(counts, x, y)
