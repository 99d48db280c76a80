"""Whether correlations differ between two groups of rows: pair by pair, and all together.

A row's influence on a correlation ρ of standardised x and y is ψ = xy - ρ(x² + y²)/2. The variance
of ψ gives the error of r whatever the distribution, and sums of ψ over pairs give their dependence.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc

from .._core.axes import axes
from .._core.compiled import Grouping, Sample, compiled_with
from .._core.device.products import own_products
from .._core.device.reductions import count
from .._core.inputs import check_dataset, check_shape, choose
from .._core.numerics import clip, divide, eps, mm, sqrt
from .._core.requirements import require, require_no_infinity
from .._core.results import public_result
from .._linalg.triangle import pack, unpack
from .._sample.bootstrap import fisher_z
from .._sample.dependence import AUTO, effective_counts, standardized
from .._sample.permutation import LARGEST, MIN_SHARED, RANK_INFLATION, precision_kept
from .._sample.stats import METHODS
from .._sample.worth import Prepared, adjusted_uses, check_covariates, prepare, prepare_donors
from .single import q_values, z_variance

_ROWS_PER_KURTOSIS = 1 / 6  # enough for six rows of rare binary values; more would cost power
_FOR_THE_SUM = 0.75  # of the chance of a false finding; the rest is for single pairs


@public_result
class CorDifference(NamedTuple):
    """The result of :func:`compare_cor`. Its matrices have the shape (p, p).

    A pair is not tested, and has NaN for its p-value and q-value, unless it has a correlation of at
    least four rows in each group. The diagonal has 1 for both.

    Attributes:
        a: The correlations in the group whose label sorts first.
        b: Those in the other group.
        difference: ``a - b``.
        p_value: The two-sided p-value, for equal true correlations.
        q_value: The false discovery rate of Benjamini and Hochberg, among all pairs.
    """

    a: Array
    b: Array
    difference: Array
    p_value: Array
    q_value: Array


class _Group(NamedTuple):
    """With an axis of groups in front. ``n`` to ``kept`` have a value for each pair."""

    cor: Array
    n: Array
    rows: Array  # what those n are worth
    kept: Array
    z: Array  # the columns as rows, standardised
    seen: Array


class _Influence(NamedTuple):
    """Of both groups' rows together. [i, j] is of column i, on the rows that it shares with j."""

    unit: Array  # 1 over its root mean square
    rho: Array
    variance: Array  # of ψ


def _of_group(data: Prepared) -> _Group:
    r, n, null = data.permutations()
    kept = data.after_volatility(precision_kept(pack(jnp.nan_to_num(r)), null, data.method))
    return _Group(r, pack(n), pack(effective_counts(n, data.f)), kept, *standardized(data.values()))


def _influence(z: Array, seen: Array) -> _Influence:
    per_row = divide(1.0, own_products(seen))
    square = divide(1.0, mm(z**2, seen.T) * per_row)
    unit = sqrt(square)
    rho = own_products(z) * per_row * (unit * unit.T)
    own = (rho**2 / 4 * mm(z**4, seen.T) * square - rho * mm(z**3, z.T) * unit * unit.T) * square
    both = (1 + rho**2 / 2) * own_products(z**2) * (square * square.T)
    return _Influence(unit, rho, (both + own + own.T) * per_row)


class Comparison(NamedTuple):
    """Two groups, and for each pair the normal score of their difference; 0 if not ``tested``."""

    groups: _Group
    influence: _Influence
    score: Array
    tested: Array

    def p_values(self) -> Array:
        """Of each pair, or NaN."""
        return jnp.where(self.tested, _two_sided(self.score), jnp.nan)

    def result(self) -> CorDifference:
        """As matrices."""
        (a, b), p = self.groups.cor, self.p_values()
        tests = (unpack(v, len(a), 1) for v in (p, q_values(p)))
        return CorDifference(a, b, a - b, *tests)


def _two_sided(score: Array) -> Array:
    return erfc(jnp.abs(score) * 0.5**0.5)


def _step(z: Array, seen: Array) -> Array:
    """From each column's least value to its next, if that least one is tied; else 0."""
    values = jnp.where(seen, z, jnp.inf)
    least = jnp.min(values, axis=-1, keepdims=True)
    step = jnp.min(jnp.where(values > least, values, jnp.inf), axis=-1) - least[..., 0]
    return jnp.where((count(values == least, axis=2) > 1) & jnp.isfinite(step), step, 0)


def _fisher_z(g: _Group) -> Array:
    """Of each group. It has no bound where a few rows agree by chance, so r is drawn in twice."""

    def of_both(v: Array) -> Array:
        return pack(v[..., :, None] + v[..., None, :]) / 2

    # Counts get a row that disagrees by one step, as in a correction for continuity.
    n = jnp.maximum(g.n, 1)
    r = jnp.nan_to_num(pack(g.cor)) * jnp.maximum(1 - of_both(_step(g.z, g.seen) ** 2) / (2 * n), 0)
    # A group may lack the rare values that make a large kurtosis, so it gets rows like all others.
    fourth = divide(jnp.sum(g.z**4, axis=(0, 2)), jnp.sum(g.seen, axis=(0, 2), dtype=r.dtype))
    added = _ROWS_PER_KURTOSIS * of_both(jnp.maximum(fourth - 3, 0))[None, :]
    mean = jnp.sum(n * r, axis=0, keepdims=True) / jnp.sum(n, axis=0, keepdims=True)
    return fisher_z((n * r + added * mean) / (n + added), LARGEST)


def compared(prepared: Callable[[Array], Prepared], members: Array, method: str) -> Comparison:
    """``prepared`` gives a group's data from its row of ``members``, which is a mask."""
    g = jax.vmap(lambda inside: _of_group(prepared(inside)))(members)
    influence = _influence(g.z[0] + g.z[1], (g.seen[0] | g.seen[1]).astype(g.z.dtype))
    r = pack(g.cor)
    tested = jnp.all(~jnp.isnan(r) & (g.n >= MIN_SHARED), axis=0)

    # In normal rows this ratio is 1, with a variance of 8/n, and what chance adds is taken off.
    ratio = pack(influence.variance / ((1 - influence.rho**2) ** 2 + 256 * eps(r)))
    ratio = ratio - sqrt(divide(8.0, g.n[0] + g.n[1]))
    variances = jnp.maximum(
        z_variance(g.rows, method) / g.kept, ratio[None, :] * z_variance(g.n, method)
    )
    z, variance = _fisher_z(g), variances[0] + variances[1]
    # With few rows z has the tails of sech, and each group brings its share of their kurtosis.
    tails = variances**2 * z_variance(g.rows, method) / RANK_INFLATION[method]
    scale = jnp.sqrt(tails[0] + tails[1]) / variance
    u = scale * (z[0] - z[1]) / jnp.sqrt(variance)
    score = jnp.sign(u) * sqrt(2 * jnp.log1p(2 * jnp.sinh(clip(u, -40, 40) / 2) ** 2)) / scale
    return Comparison(g, influence, jnp.where(tested, score, 0), tested)


def of_donors(x: Array, members: Array, inflation: Array | None) -> Comparison:
    """For rows that have no order and no copies, as in :func:`prepare_donors`."""

    def prepared(inside: Array) -> Prepared:
        return prepare_donors(jnp.where(inside[:, None], x, jnp.nan), "pearson", inflation)

    return compared(prepared, members, "pearson")


def overall_p_value(c: Comparison) -> Array:
    """One test of all pairs, or NaN. It sums their scores, and also looks at the best of them.

    Pairs share their rows, so the variance of that sum is found from each row's part in it.
    """
    g, (unit, rho, variance) = c.groups, c.influence
    n = jnp.where(c.tested[None, :], g.n, 1)
    weights = jnp.where(c.tested, jnp.sqrt(n[0] * n[1] / (n[0] + n[1])), 0)

    def spread(z: Array, seen: Array, shares: Array) -> Array:
        """Of the sum, from these rows if each has such ``shares`` in a pair's squared score."""
        a = unpack(weights * sqrt(divide(shares, pack(variance))), len(z), 0)
        products = z * mm(a * unit * unit.T, z)
        squares = z**2 * mm(a * rho * unit**2, seen.astype(z.dtype))
        return jnp.sum(jnp.sum(products - squares, axis=0) ** 2) / 4

    # Rows that count alike would miss a small group's own spread, and few rows tell that poorly.
    alike = jax.vmap(spread, (0, 0, None))(g.z, g.seen, 1 / (n[0] + n[1]))
    own = jax.vmap(spread)(g.z, g.seen, weights[None, :] ** 2 / n**2)
    total = divide(mm(weights, c.score), sqrt(jnp.maximum(jnp.sum(alike), jnp.sum(own))))
    best = jnp.min(jnp.nan_to_num(q_values(c.p_values()), nan=1.0))
    of_sum = _two_sided(total)
    both = divide(of_sum * best, _FOR_THE_SUM * best + (1 - _FOR_THE_SUM) * of_sum)
    return jnp.where(c.tested.any(), both, jnp.nan)


@axes("p pp")
@compiled_with(uses=adjusted_uses)
def compare_cor(
    x: Sample, groups: Grouping, *, method: str = "pearson", covariates: Sample | None = None
) -> CorDifference:
    """Test whether each correlation differs between two groups of rows, such as the sexes.

    Each group has its own means and variances. For normal, independent rows this is close to
    Fisher's test::

        (atanh(a) - atanh(b)) / √(1/(n_a - 3) + 1/(n_b - 3)) ~ N(0, 1)

    The errors are widened for skewed or tied values and for dependent rows, so the groups may be of
    very unequal size. The test takes a correlation beyond ±0.99 for ±0.99.

    Args:
        x: Data of shape (n, p), with NaN for missing cells.
        groups: A label for each row, of which there must be two kinds. A row whose label is
            missing is left out. Under ``jit`` the labels must be numbers.
        method: As in :func:`cor`.
        covariates: As in :func:`corshrink_data`. Each group gets its own slopes.

    Returns:
        A :class:`CorDifference`.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(120, 3))
        >>> x[:60, 1] += 2 * x[:60, 0]
        >>> print(jc.compare_cor(x, ["f"] * 60 + ["m"] * 60).q_value[0] < 0.05)
        [False  True False]
    """
    check_dataset("x", x, min_rows=2 * MIN_SHARED)
    check_shape("groups", groups, (len(x),))
    require_no_infinity("x", x)
    method = choose("method", method, METHODS, abbreviate=True)
    covariates = check_covariates(covariates, len(x))
    members = groups[None, :] == jnp.stack([jnp.nanmin(groups), jnp.nanmax(groups)])[:, None]
    require(
        (members[0] ^ members[1]) | jnp.isnan(groups),
        "groups must have exactly two labels. Make the labels of any other rows missing.",
    )
    usable = members if covariates is None else members & ~jnp.isnan(covariates).any(axis=1)[None]
    k = 0 if covariates is None else covariates.shape[1]
    require(
        count(usable, axis=1) >= MIN_SHARED + k,
        f"Each group needs at least {MIN_SHARED + k} rows{' with all covariates' * bool(k)}, and "
        "one has fewer.",
    )

    def prepared(inside: Array) -> Prepared:
        own, z = jax.tree.map(lambda v: jnp.where(inside[:, None], v, jnp.nan), (x, covariates))
        return prepare(own, method, AUTO, z)

    return compared(prepared, members, method).result()
