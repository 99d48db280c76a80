"""Which (partial) correlations are not 0, against a null fitted to all of them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.compiled import Data, compiled
from .._core.control import while_loop
from .._core.device.kernels import anywhere, take
from .._core.numerics import clip, divide, eps, with_diagonal
from .._core.requirements import caution, require, require_finite, require_symmetric
from .._core.results import public_result
from .null import KAPPA_RANGE, fit_null, tail

_SMALLEST_P = 2.0**-52
_FEWEST_PAIRS, _FEW_PAIRS = 10, 200
_LOW_SHARE = 0.75


@public_result
class EdgeTest(NamedTuple):
    """The first three are (p, p), with 0 on the diagonal.

    Attributes:
        p_value: Two-sided, under the fitted null.
        q_value: The false discovery rate among the pairs at least this strong.
        lfdr: The probability that this pair is null. Below 0.2 is the usual call.
        kappa: The null's degrees of freedom.
        null_share: The share of all pairs that are null.
        converged: False if no null of this family fits the bulk of the values.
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
        return left, jnp.where(corner > index, jnp.minimum(corner, right), right), anywhere(found)

    start = jnp.zeros_like(index), jnp.full_like(index, count - 1), jnp.array(True)
    return while_loop(lambda state: state[2], split, start)[:2]


def _error_rates(p: Array, share: Array) -> tuple[Array, Array]:
    """q and lfdr of ascending p-values, from a falling density that is at least ``share``."""
    rank = jnp.searchsorted(lax.stop_gradient(p), lax.stop_gradient(p), side="right")
    most = 1 - share + share * p
    cdf = jnp.where(rank == len(p), most, clip(rank.astype(p.dtype) / len(p), share * p, most))
    x, y = (jnp.pad(v, 1, constant_values=(0, 1)) for v in (p, cdf))
    left, right = (corners[:-1] for corners in _hull(x, y))
    slope = divide(take(y, right) - take(y, left), take(x, right) - take(x, left))
    majorant = (take(y, left) + slope * (x[:-1] - take(x, left)))[1:]
    density = jnp.where(p <= _SMALLEST_P, slope[0], slope[1:])
    return clip(divide(share * p, majorant, 1.0), 0, 1), clip(divide(share, density, 1.0), 0, 1)


@compiled
def edge_test(r: Data) -> EdgeTest:
    """Test every entry of a matrix of correlations or partial correlations, as fdrtool does.

    Most pairs must be null. Their density, ∝ (1 - r²)^((κ - 3)/2), is fitted to the small entries,
    so shrinkage needs no correction (Schäfer and Strimmer 2005; Strimmer 2008). Fewer than 200
    pairs get a warning, and fewer than 10 an error.

    >>> x = jax.random.normal(jax.random.key(0), (200, 30))
    >>> test = jc.edge_test(jc.pcor_shrink(x.at[:, 0].add(x[:, 1]), lam=0.1))
    >>> bool(test.lfdr[0, 1] < 0.2), bool(test.lfdr[0, 2] < 0.2)
    (True, False)
    """
    r = with_diagonal(require_symmetric("r", r), 0)
    p = len(r)
    count = p * (p - 1) // 2
    if count < _FEWEST_PAIRS:
        raise ValueError(
            f"r has too few pairs to fit a null: {count}, of {p} variables. It takes at least "
            f"{_FEWEST_PAIRS}, and is reliable from {_FEW_PAIRS} (21 variables)."
        )
    caution(
        jnp.array(count < _FEW_PAIRS),
        f"r has too few pairs to fit a null reliably: {count}, where {_FEW_PAIRS} are needed.",
    )
    require_finite("r", r)
    require(
        jnp.abs(r) <= 1 + eps(r) ** 0.25,
        "r has values outside [-1, 1]. Pass correlations; cov2cor converts covariances.",
    )
    # Each variable with the next, then with the next but one, and so on around the circle.
    apart, rows = jnp.divmod(jnp.arange(count, dtype=jnp.int32), p)
    columns = (rows + apart + 1) % p
    values = r[rows, columns]
    quartiles = jnp.quantile(lax.stop_gradient(values), jnp.array([0.25, 0.75], r.dtype))
    require(
        (quartiles[1] > quartiles[0]) | ~anywhere(values != 0),
        "Half of r is one value, so no null can be fitted. Test it before any thresholding.",
    )
    order = jnp.argsort(jnp.abs(values))
    sizes = jnp.abs(values)[order]
    kappa, share = fit_null(sizes, quartiles[1] - quartiles[0])
    caution(
        (share < _LOW_SHARE) & (count >= _FEW_PAIRS),
        "The test assumes that most pairs are null, but over a quarter do not fit. A common factor "
        "or too few rows can do that: use partial correlations, or residualize first.",
    )
    p_values = clip(tail(sizes[::-1], kappa), _SMALLEST_P, 1)
    # Rounding must not put them out of order.
    frozen = lax.stop_gradient(p_values)
    p_values = lax.cummax(frozen) + (p_values - frozen)

    def matrix(ascending: Array) -> Array:
        half = jnp.zeros_like(r).at[rows[order], columns[order]].set(ascending[::-1])
        return half + half.T

    # Where λ = 1 has left nothing of r, even the narrowest null rightly finds nothing.
    fits = (kappa > KAPPA_RANGE[0]) & ((kappa < KAPPA_RANGE[1]) | (p_values[0] * count > 1))
    q_values, lfdr = _error_rates(p_values, share)
    return EdgeTest(matrix(p_values), matrix(q_values), matrix(lfdr), kappa, share, fits)
