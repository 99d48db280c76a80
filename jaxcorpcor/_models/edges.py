"""Which (partial) correlations are not 0, against a null fitted to all of them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.compiled import Data, Number, compiled
from .._core.control import while_loop
from .._core.device.kernels import take
from .._core.inputs import check_shape
from .._core.numerics import clip, divide, eps, with_diagonal
from .._core.requirements import caution, require, require_no_infinity, require_symmetric
from .._core.results import public_result
from .null import KAPPA_RANGE, fit_null, sorted_quantile, surprise, tail
from .pairs import at_full_count, informative, like_unequal_noise, without_fill

_SMALLEST_P = 2.0**-52
_FEWEST_PAIRS, _FEW_PAIRS, _MANY_PAIRS = 10, 200, 1000
_LOW_SHARE = 0.75
_USUAL_CALL = 0.2


@public_result
class EdgeTest(NamedTuple):
    """The result of :func:`edge_test`. Its matrices have the shape (p, p), with 0 on the diagonal.

    Attributes:
        p_value: The two-sided p-value of each pair under the fitted null.
        q_value: The false discovery rate among the pairs that are at least this strong.
        lfdr: The probability that this pair is null. Below 0.2 it is usually called an edge.
        kappa: The degrees of freedom κ of the null.
        null_share: The share of all pairs that are null.
        converged: Whether a null of this family fits the bulk of the values.
    """

    p_value: Array
    q_value: Array
    lfdr: Array
    kappa: Array
    null_share: Array
    converged: Array


def _hull(x: Array, y: Array) -> tuple[Array, Array]:
    """For points in ascending x, the corners of their least concave majorant on either side.

    Every chord is split at the point highest above it, all at once, until none has any.
    """
    x, y = lax.stop_gradient((x, y))
    count = len(x)
    index = jnp.arange(count, dtype=jnp.int32)

    def split(state: Any) -> Any:
        left, right, _ = state
        slope = divide(take(y, right) - take(y, left), take(x, right) - take(x, left))
        height = y - take(y, left) - slope * (x - take(x, left))
        highest = take(jnp.zeros_like(y).at[left].max(height), left)
        found = (height == highest) & (height > 4 * eps(y) * y)
        corner = take(
            jnp.full_like(index, count).at[left].min(jnp.where(found, index, count)), left
        )
        left = jnp.where(corner <= index, corner, left)
        return left, jnp.where(corner > index, jnp.minimum(corner, right), right), jnp.any(found)

    start = jnp.zeros_like(index), jnp.full_like(index, count - 1), jnp.array(True)
    return while_loop(lambda state: state[2], split, start)[:2]


def _error_rates(p: Array, count: Array, share: Array) -> tuple[Array, Array]:
    """q and lfdr of ``count`` ascending p-values, from a falling density of at least ``share``."""
    rank = jnp.searchsorted(lax.stop_gradient(p), lax.stop_gradient(p), side="right")
    most, seen = 1 - share + share * p, rank.astype(p.dtype) / count.astype(p.dtype)
    cdf = jnp.where(rank >= count, most, clip(seen, share * p, most))
    x, y = (jnp.pad(v, 1, constant_values=(0, 1)) for v in (p, cdf))
    left, right = (corners[:-1] for corners in _hull(x, y))
    slope = divide(take(y, right) - take(y, left), take(x, right) - take(x, left))
    majorant = (take(y, left) + slope * (x[:-1] - take(x, left)))[1:]
    density = jnp.where(p <= _SMALLEST_P, slope[0], slope[1:])
    return clip(divide(share * p, majorant, 1.0), 0, 1), clip(divide(share, density, 1.0), 0, 1)


@compiled
def edge_test(r: Data, *, n: Number | None = None) -> EdgeTest:
    """Test which entries of a matrix of correlations or partial correlations are not noise.

    This is the test of R's fdrtool (Schäfer and Strimmer 2005; Strimmer 2008). Most pairs must be
    null, and those are taken to have the density::

        f(r) ∝ (1 - r²)^((κ - 3)/2)

    κ is fitted to the small entries, so shrinkage needs no correction. Fewer than 200 pairs get a
    warning, and fewer than 10 an error.

    Args:
        r: A symmetric matrix of shape (p, p). NaN, and the zeros of a constant column, are left
            out of the fit and get a p-value of 1.
        n: For pairwise correlations of data with gaps, the result of :func:`pair_counts`. Without
            it, pairs with few rows would pass for edges. Pairs with fewer than four are left out.

    Returns:
        An :class:`EdgeTest`.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (200, 30))
        >>> test = jc.edge_test(jc.pcor_shrink(x.at[:, 0].add(x[:, 1]), lam=0.1))
        >>> print(test.lfdr[0, 1:3] < 0.2)
        [ True False]
    """
    r = with_diagonal(require_symmetric("r", r), 0)
    p = len(r)
    pairs = p * (p - 1) // 2
    needed = f"It takes {_FEWEST_PAIRS}, and is reliable from {_FEW_PAIRS} (21 variables)."
    if pairs < _FEWEST_PAIRS:
        raise ValueError(f"r has too few pairs to fit a null: {pairs}, of {p} variables. {needed}")
    require_no_infinity("r", r)
    require(
        ~(jnp.abs(r) > 1 + eps(r) ** 0.25),
        "r has values outside [-1, 1]. Pass correlations; cov2cor converts covariances.",
    )
    if n is not None:
        check_shape("n", n, (p, p))
        require(jnp.isfinite(n) & (n >= 0), "n must hold the number of rows of each pair.")
        r = at_full_count(r, require_symmetric("n", n))
    # Each variable with the next, then with the next but one, and so on around the circle.
    apart, rows = jnp.divmod(jnp.arange(pairs, dtype=jnp.int32), p)
    columns = (rows + apart + 1) % p
    values, known = r[rows, columns], informative(r)
    used = without_fill(values, known[rows, columns])
    count = jnp.sum(used, dtype=jnp.int32)
    few = "r has too few pairs, apart from NaN and constant columns, to fit a null"
    require(count >= _FEWEST_PAIRS, f"{few}. {needed}")
    caution((count >= _FEWEST_PAIRS) & (count < _FEW_PAIRS), f"{few} reliably. {needed}")

    values = jnp.where(used, values, 2)  # last in every order
    ascending = jnp.sort(lax.stop_gradient(values))
    spread = sorted_quantile(ascending, count, 0.75) - sorted_quantile(ascending, count, 0.25)
    zeros = jnp.sum(values == 0, dtype=jnp.int32)
    require(
        ((spread > 0) & (2 * zeros < count)) | (zeros == count),
        "Half of r is one value, so no null can be fitted. Test it before any thresholding.",
    )
    order = jnp.argsort(jnp.abs(values))
    kappa, share = fit_null(jnp.abs(values)[order], count, spread)
    caution(
        (share < _LOW_SHARE) & (count >= _FEW_PAIRS),
        "The test assumes that most pairs are null, but over a quarter do not fit. A common factor "
        "or too few rows can do that: use partial correlations, or residualize first.",
    )
    order = jnp.roll(order[::-1], count)  # the strongest first, and the unused last
    tested = used[order]
    p_values = clip(tail(jnp.where(tested, jnp.abs(values[order]), 0), kappa), _SMALLEST_P, 1)
    # Rounding must not put them out of order.
    frozen = lax.stop_gradient(p_values)
    p_values = lax.cummax(frozen) + (p_values - frozen)

    def matrix(ascending: Array) -> Array:
        cells = rows[order], columns[order]
        half = jnp.zeros_like(r).at[cells].set(jnp.where(tested, ascending, 1))
        return half + half.T

    # Where λ = 1 has left nothing of r, even the narrowest null rightly finds nothing.
    total = count.astype(r.dtype)
    nothing = p_values[0] * total > 1
    fits = (kappa > KAPPA_RANGE[0]) & ((kappa < KAPPA_RANGE[1]) | nothing)
    q_values, lfdr = _error_rates(p_values, count, share)
    strongest = matrix(lfdr.at[p // 2 :].set(1)) < _USUAL_CALL
    unequal = like_unequal_noise(r, known, strongest, counted=n is not None)
    caution(
        (lfdr[0] < _USUAL_CALL) & (count >= _FEW_PAIRS) & unequal,
        "These edges cannot be trusted: r looks like noise that is larger in some columns. In "
        "complete data a common factor, heavy tails or chance can do that: take partial "
        "correlations of rank_inverse_normal(x). If some cells are missing, test "
        "cor(x, use='pairwise') with n=pair_counts(x).",
    )
    surprises = surprise(jnp.where(used, values, 0))
    modest = jnp.max(surprises) * total < 2 * jnp.log(2 * total) * jnp.sum(surprises)
    caution(
        (lfdr[2] < _USUAL_CALL)
        & (count >= _FEW_PAIRS)
        & (count < _MANY_PAIRS)
        & modest
        & (share >= _LOW_SHARE),
        "These edges cannot be trusted: none is stronger than noise can be, and a null fitted to "
        "so few pairs is often too narrow.",
    )
    return EdgeTest(matrix(p_values), matrix(q_values), matrix(lfdr), kappa, share, fits)
