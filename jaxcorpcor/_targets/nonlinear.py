"""Quadratic-inverse shrinkage of the eigenvalues (Ledoit and Wolf 2022), with three guards.

The formula leans on the reciprocals of the smallest eigenvalues. A nearly repeated row makes one of
them far too small when p > n, and so does chance when p is close to n. With p far above n
its kernel is too narrow for a spread spectrum.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.axes import axes
from .._core.compiled import Sample, compiled
from .._core.device.products import symmetric_product
from .._core.numerics import (
    add_diagonal,
    clip,
    divide,
    eps,
    mm,
    quantile,
    symmetrize,
    with_diagonal,
)
from .._core.requirements import caution
from .._core.results import public_result
from .._linalg.decompose import svd_unchecked
from .._linalg.spectral import Spectrum, matrix_function
from .._sample.copies import caution_if_filtered, noise_of_copies
from .linear import centered_data

# Of the lower edge that Marchenko and Pastur's law has beside the median eigenvalue.
_REPEATED = 0.15
_SQUARE, _NEAR = 0.1, 0.3  # |p - n| / n
_STRETCH = 1.7, 2.0  # of the trace: where the third guard sets in, and where it is whole


@public_result
class NonlinearShrinkage(NamedTuple):
    """The result of :func:`nonlinear_shrinkage`.

    Attributes:
        cov: The covariance, of shape (p, p).
        eigenvalues: Its eigenvalues, from the smallest up.
    """

    cov: Array
    eigenvalues: Array


class _Sample(NamedTuple):
    """The eigenvalues that count, with 0 for the others, and what the formula takes from them."""

    values: Array
    c: Array
    h: Array
    threshold: Array  # up to which an eigenvalue does not count


def _shrunk(wide: bool, t: Array, sample: _Sample) -> Array:
    """The new eigenvalue in place of t, before rescaling."""
    values, c, h, threshold = sample
    t = jnp.where(t > threshold, t, 0)
    weights = (values > 0).astype(t.dtype)
    u = 1 - values[None, :] * divide(1.0, t)[:, None]
    size = jnp.hypot(u, h)
    real, imaginary = (divide(mm(v / size / size, weights), jnp.sum(weights)) for v in (u, h))
    if not wide:
        real, imaginary = 1 - c + c * real, c * imaginary
    return divide(t, real**2 + imaginary**2)


def _guarded(wide: bool, t: Array, sample: _Sample, floor: Array, null: Array) -> Array:
    return jnp.where(t > sample.threshold, jnp.maximum(_shrunk(wide, t, sample), floor), null)


def _over_null(t: Array, sample: _Sample, floor: Array, null: Array) -> Array:
    """ψ, with which the estimate is null·I + xᵀψ(xxᵀ)x."""
    excess = _guarded(True, t, sample, floor, null) - null
    return divide(excess, jnp.where(t > sample.threshold, t, 0))


def _unstretched(null: Array, dimensions: Array, seen: Array, trace: Array) -> Array:
    """The unseen directions' eigenvalue, lowered so that restoring the trace does not inflate it.

    ``null`` is already the variance of a left-out row there. What the formula loses, when its
    kernel is narrower than the gaps between eigenvalues, belongs to the ``seen`` ones.
    """
    stretch = divide(trace, seen + dimensions * null)
    start, end = _STRETCH
    caution(
        stretch > start,
        "x has too few rows for so many correlated columns: the formula lost much of the variance, "
        "which was given back to the directions seen. cov_shrink may do better.",
    )
    final = null * (stretch + (1 - stretch) * clip((stretch - start) / (end - start), 0, 1))
    return jnp.where(stretch > start, divide(final * seen, trace - dimensions * final), null)


def _explain_rank(short: Array, gram: Array | None, threshold: Array) -> None:
    if gram is None:
        caution(
            short,
            "x has constant or collinear columns, or is residuals of too many covariates, so the "
            "estimate is singular. Drop such columns, or use cov_shrink.",
        )
        return
    # Two rows at a distance d give an eigenvalue of at most d²/2.
    sizes = jnp.diagonal(gram)
    apart = with_diagonal(sizes[:, None] + sizes[None, :] - 2 * gram, jnp.inf)
    repeated = jnp.min(apart) <= 8 * threshold + 16 * eps(gram) * jnp.max(sizes)
    caution(
        short & repeated,
        "x has repeated or nearly repeated rows, which were counted once. Check for duplicates.",
    )
    caution(
        short & ~repeated,
        "x has rows that the others determine, as residuals of covariates or of group means do. "
        "Only its independent rows were counted.",
    )


@axes(eigenvalues="-")
@compiled
def nonlinear_shrinkage(x: Sample) -> NonlinearShrinkage:
    """The sample covariance with each eigenvalue shrunk by its own amount (Ledoit and Wolf 2022).

    For S = V diag(t) Vᵀ the estimate is V diag(f(t)) Vᵀ, where f is their quadratic-inverse rule,
    scaled to keep the trace. It assumes no structure, but depends on the units of the columns.
    With p < n, constant or collinear columns leave it singular.

    In three cases the published rule fails, and this one departs from it with a warning:

    - When p ≥ n, the direction between two nearly equal rows counts as one that was not seen.
    - When p is within 10% of n, no eigenvalue may fall below half of the lower quartile. Within
      30%, the floor is a quarter of it.
    - When the rule would lose over 40% of the trace, the loss goes back to the seen directions.

    Args:
        x: Complete data of shape (n, p), with at least three rows.

    Returns:
        A :class:`NonlinearShrinkage`.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (50, 200))
        >>> print(jc.nonlinear_shrinkage(x).eigenvalues[0] > 0.5)
        True
    """
    x, sd, unit, *_ = centered_data(x, None, min_rows=3)
    m, p = len(x) - 1, x.shape[1]
    x, wide = x / m**0.5, p > m
    singular, left, right = svd_unchecked(x)
    values = singular**2
    frozen = lax.stop_gradient(values)
    threshold = jnp.zeros_like(unit)
    if wide:
        median = jnp.nan_to_num(quantile(frozen[:m], 0.5, frozen[:m] > 0))
        # Centring leaves one more eigenvalue, which is rounding.
        threshold = jnp.maximum(_REPEATED * (1 - (m / p) ** 0.5) ** 2 * median, frozen[m])
        noise = noise_of_copies(frozen[::-1], frozen[m], lambda: mm(x, x.T), jnp.ones_like(frozen))
        threshold = jnp.maximum(threshold, noise)
    kept = frozen > threshold
    count = jnp.sum(kept, dtype=x.dtype)
    _explain_rank(count < min(m, p), mm(x, x.T) if wide else None, threshold)
    rank = jnp.maximum(count, 1)
    c, size = (p / rank, p) if wide else (rank / m, rank)
    h = (jnp.minimum(c, 1 / c) ** 2 / size) ** 0.35
    sample = _Sample(jnp.where(kept, values, 0), c, h, threshold)
    null = divide(count, (c - 1) * jnp.sum(divide(1.0, sample.values))) * float(wide)

    plain, floor = _shrunk(wide, values, sample), null / 8
    gap = (abs(p - m) - 1) / m
    if gap <= _NEAR:
        square = gap <= _SQUARE
        floor = (0.5 if square else 0.25) * jnp.nan_to_num(quantile(plain, 0.25, kept))
        caution(
            (square and p > 1) | jnp.any(kept & (plain < floor)) | (wide & (null < floor)),
            f"x has about as many columns as rows ({p} and {m + 1}), so its smallest eigenvalues "
            "are unreliable, and were given a floor. cov_shrink may do better.",
        )
        null = jnp.maximum(null, floor) * float(wide)
    if wide:
        seen = jnp.sum(jnp.where(kept, jnp.maximum(plain, floor), 0))
        null = _unstretched(null, p - count, seen, mm(sd, sd))
    params = sample, floor, null
    new = jnp.append(_guarded(wide, values, *params), jnp.full(p - len(values), null))
    scale = divide(mm(sd, sd), jnp.sum(new))
    caution_if_filtered(x, divide(jnp.min(new), jnp.min(jnp.where(sd > 0, sd, jnp.inf)) ** 2))
    if wide:
        middle = matrix_function(
            _over_null, mm(x, x.T), Spectrum(frozen, lax.stop_gradient(left)), params
        )
        cov = add_diagonal(symmetric_product(x, mm(middle, x)), null)
    else:
        f = functools.partial(_guarded, False)
        cov = matrix_function(
            f, symmetrize(mm(x.T, x)), Spectrum(frozen, lax.stop_gradient(right)), params
        )
    return NonlinearShrinkage(cov * (scale * unit) * unit, jnp.sort(new) * (scale * unit) * unit)
