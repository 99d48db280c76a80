"""Which (partial) correlations are not 0, against a known null or a fitted one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from .._core.compiled import Data, Number, compiled
from .._core.control import while_loop
from .._core.device.kernels import take
from .._core.device.reductions import count
from .._core.inputs import check_shape
from .._core.numerics import clip, divide, eps, with_diagonal
from .._core.requirements import require, require_no_infinity, require_symmetric
from .._core.results import public_result
from .noise import beyond_noise, informative, like_unequal_noise, without_fill
from .null import KAPPA_RANGE, fit_null, sorted_quantile, tail

_SMALLEST_P = 2.0**-52
FEWEST_PAIRS = 200
_LOW_SHARE = 0.75
# The lfdr of an edge, and the share of null matrices that may have one.
USUAL_CALL, _LEVEL = 0.2, 0.04
PASS_N = "Test cor(x, use='pairwise') with n=pair_counts(x, dependence='auto') instead."
_TOO_FEW = (
    "r has too few pairs to fit a null: it takes 200 (21 variables), apart from NaN and constant "
    f"columns. {PASS_N}"
)


@public_result
class EdgeTest(NamedTuple):
    """The result of :func:`edge_test`. Its matrices have the shape (p, p), with 0 on the diagonal.

    Attributes:
        p_value: The two-sided p-value of each pair under the null.
        q_value: The false discovery rate among the pairs that are at least this strong. Given
            ``n``, it is that of Benjamini and Hochberg.
        lfdr: The probability that this pair is null. Below 0.2 it is usually called an edge. Given
            ``n``, it is an upper bound.
        kappa: The degrees of freedom κ of the null; given ``n``, the most of any pair.
        null_share: The share of all pairs that are null.
        converged: It is false under a transformation where a direct call would refuse.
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
    size = len(x)
    index = jnp.arange(size, dtype=jnp.int32)

    def split(state: Any) -> Any:
        left, right, _ = state
        slope = divide(take(y, right) - take(y, left), take(x, right) - take(x, left))
        height = y - take(y, left) - slope * (x - take(x, left))
        highest = take(jnp.zeros_like(y).at[left].max(height), left)
        found = (height == highest) & (height > 4 * eps(y) * y)
        corner = take(jnp.full_like(index, size).at[left].min(jnp.where(found, index, size)), left)
        left = jnp.where(corner <= index, corner, left)
        return left, jnp.where(corner > index, jnp.minimum(corner, right), right), jnp.any(found)

    start = jnp.zeros_like(index), jnp.full_like(index, size - 1), jnp.array(True)
    return while_loop(lambda state: state[2], split, start)[:2]


def _error_rates(p: Array, size: Array, share: Array) -> tuple[Array, Array]:
    """q and lfdr of ``size`` ascending p-values, from a falling density of at least ``share``."""
    rank = jnp.searchsorted(lax.stop_gradient(p), lax.stop_gradient(p), side="right")
    most, seen = 1 - share + share * p, rank.astype(p.dtype) / size.astype(p.dtype)
    cdf = jnp.where(rank >= size, most, clip(seen, share * p, most))
    x, y = (jnp.pad(v, 1, constant_values=(0, 1)) for v in (p, cdf))
    left, right = (corners[:-1] for corners in _hull(x, y))
    slope = divide(take(y, right) - take(y, left), take(x, right) - take(x, left))
    majorant = (take(y, left) + slope * (x[:-1] - take(x, left)))[1:]
    density = jnp.where(p <= _SMALLEST_P, slope[0], slope[1:])
    return clip(divide(share * p, majorant, 1.0), 0, 1), clip(divide(share, density, 1.0), 0, 1)


def _of_known_null(values: Array, n: Array) -> tuple[Array, ...]:
    """Each pair's p-value, whether it has one, κ and the null share (Storey 2002)."""
    used = ~jnp.isnan(values) & (n > 2)
    kappa = jnp.where(used, n - 1, 2)
    p_values = tail(jnp.where(used, jnp.abs(values), 0), kappa)
    # No values are rarer than two columns that agree or disagree in every rank.
    p_values = jnp.maximum(p_values, 2 * jnp.exp(-gammaln(kappa + 2)))
    share = divide(2 * count(used & (p_values > 0.5), n.dtype), count(used, n.dtype), 1.0)
    return p_values, used, jnp.max(kappa), jnp.minimum(share, 1)


def _of_fitted_null(values: Array, known: Array) -> tuple[Array, ...]:
    """The same, of a null that is fitted to the values."""
    used = without_fill(values, known)
    pairs = count(used)
    require(pairs >= FEWEST_PAIRS, _TOO_FEW)
    values = jnp.where(used, values, 2)  # last in every order
    ascending = jnp.sort(lax.stop_gradient(values))
    spread = sorted_quantile(ascending, pairs, 0.75) - sorted_quantile(ascending, pairs, 0.25)
    zeros = count(values == 0)
    require(
        ((spread > 0) & (2 * zeros < pairs)) | (zeros == pairs),
        "Half of r is one value, so no null can be fitted. Test it before any thresholding.",
    )
    kappa, share = fit_null(jnp.sort(jnp.abs(values)), pairs, spread)
    p_values = tail(jnp.where(used, jnp.abs(values), 0), kappa)
    # Where λ = 1 has left nothing of r, even the narrowest null rightly finds nothing.
    nothing = jnp.min(p_values) * pairs.astype(kappa.dtype) > 1
    require(
        (kappa > KAPPA_RANGE[0]) & ((kappa < KAPPA_RANGE[1]) | nothing) & (share >= _LOW_SHARE),
        "No null fits r, since under three quarters of its pairs look like noise. A common factor, "
        f"tied values or very few rows can do that. {PASS_N}",
    )
    return p_values, used, kappa, share


def _step_up(p: Array, pairs: Array) -> tuple[Array, Array]:
    """q and lfdr of ascending p-values, from their own distribution and a null share of 1.

    These q-values are Benjamini and Hochberg's (1995).
    """
    index = jnp.arange(len(p), dtype=jnp.int32)
    share = divide(jnp.minimum(index + 1, pairs).astype(p.dtype), pairs.astype(p.dtype))
    bounds = divide(p, share, 1.0)
    frozen = lax.stop_gradient(bounds)
    least = frozen == lax.cummin(frozen, reverse=True)
    q = take(bounds, lax.cummin(jnp.where(least, index, len(p) - 1), reverse=True))
    x, y = (jnp.pad(v, 1, constant_values=(0, 1)) for v in (p, share))
    left, right = (corners[:-2] for corners in _hull(x, y))
    lfdr = divide(take(x, right) - take(x, left), take(y, right) - take(y, left), 1.0)
    # Alone, that would give the least of any null p-values an lfdr below 0.2 in one matrix of five.
    # The least q-value tests whether there is any edge at all (Simes 1986).
    return clip(q, 0, 1), clip(jnp.maximum(jnp.maximum(lfdr, q), USUAL_CALL / _LEVEL * q[0]), 0, 1)


@compiled
def edge_test(r: Data, *, n: Number | None = None) -> EdgeTest:
    """Test which entries of a matrix of correlations or partial correlations are not noise.

    A null pair is taken to have the density::

        f(r) ∝ (1 - r²)^((κ - 3)/2)

    Given ``n``, κ is n - 1, as for sample correlations, and any number of pairs can be tested.
    Without it this is the test of R's fdrtool (Schäfer and Strimmer 2005; Strimmer 2008), which
    fits κ to the small entries, so that shrinkage needs no correction. That takes 200 pairs of
    about normal values, most of them null, and is refused where no such null fits.

    Args:
        r: A symmetric matrix of shape (p, p). NaN, and the zeros of a constant column, are left
            out and get a p-value of 1.
        n: The rows behind the correlations, as a number or a matrix. For ``cor(x)`` pass
            ``pair_counts(x, dependence="auto")``, which allows for gaps, for skewed or tied values
            and for dependent rows. For unshrunk partial correlations, subtract p - 2.

    Returns:
        An :class:`EdgeTest`.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (200, 30))
        >>> x = x.at[:, 0].add(x[:, 1])
        >>> print(jc.edge_test(jc.pcor_shrink(x, lam=0.1)).lfdr[0, 1:3] < 0.2)
        [ True False]
        >>> print(jc.edge_test(jc.cor(x[:, :3]), n=200).lfdr[0, 1:] < 0.2)
        [ True False]
    """
    r = with_diagonal(require_symmetric("r", r), 0)
    p = len(r)
    if p < 2 or (n is None and p * (p - 1) // 2 < FEWEST_PAIRS):
        raise ValueError(_TOO_FEW if p > 1 else "r must have at least two variables.")
    require_no_infinity("r", r)
    require(
        ~(jnp.abs(r) > 1 + eps(r) ** 0.25),
        "r has values outside [-1, 1]. Pass correlations; cov2cor converts covariances.",
    )
    # Each variable with the next, then with the next but one, and so on around the circle.
    apart, rows = jnp.divmod(jnp.arange(p * (p - 1) // 2, dtype=jnp.int32), p)
    columns = (rows + apart + 1) % p
    known = informative(r)
    if n is None:
        p_values, used, kappa, share = _of_fitted_null(r[rows, columns], known[rows, columns])
    else:
        check_shape("n", n, (), (p, p))
        require(jnp.isfinite(n) & (n >= 0), "n must hold the number of rows of each pair.")
        n = require_symmetric("n", jnp.broadcast_to(n, (p, p)))[rows, columns]
        p_values, used, kappa, share = _of_known_null(
            jnp.where(known, r, jnp.nan)[rows, columns], n
        )
    order, pairs = jnp.argsort(jnp.where(used, p_values, 2)), count(used)
    p_values = jnp.where(used, clip(p_values, _SMALLEST_P, 1), 1)[order]

    def matrix(ascending: Array) -> Array:
        cells = rows[order], columns[order]
        half = jnp.zeros_like(r).at[cells].set(jnp.where(used[order], ascending, 1))
        return half + half.T

    if n is not None:
        q_values, lfdr = _step_up(p_values, pairs)
    else:
        q_values, lfdr = _error_rates(p_values, pairs, share)
        shown = beyond_noise(r[rows, columns], used, _LEVEL)
        q_values, lfdr = jnp.where(shown, q_values, 1), jnp.where(shown, lfdr, 1)
        strongest = matrix(lfdr.at[p // 2 :].set(1)) < USUAL_CALL
        require(
            ~((lfdr[0] < USUAL_CALL) & like_unequal_noise(r, known, strongest)),
            "No one null fits r, which looks like noise that is larger in some columns. Missing "
            f"cells, heavy tails or a common factor can do that. {PASS_N}",
        )
    return EdgeTest(matrix(p_values), matrix(q_values), matrix(lfdr), kappa, share, jnp.array(True))
