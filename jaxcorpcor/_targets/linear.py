"""Shrinkage of the covariance towards a multiple of the identity."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.compiled import Sample, Weights, compiled
from .._core.device.products import symmetric_product
from .._core.numerics import add_diagonal, mm
from .._core.results import public_result
from .._sample.moments import standardize
from .._shrinkage.intensity import noise_fraction


@public_result
class LinearShrinkage(NamedTuple):
    """The result of :func:`ledoit_wolf`, :func:`oas` and :func:`target_shrinkage`.

    Attributes:
        cov: The estimate (1 - δ) S + δ T, for the sample covariance S and the target T.
        shrinkage: The intensity δ, in [0, 1].
    """

    cov: Array
    shrinkage: Array


class Centered(NamedTuple):
    """Data and standard deviations in a unit that keeps fourth powers in range."""

    x: Array
    sd: Array
    unit: Array
    w: Array  # sums to 1
    rows: Array  # 1/Σw²


def centered_data(x: Array, w: Array | None, min_rows: int = 2) -> Centered:
    data = standardize(x, w, min_rows=min_rows)
    unit = lax.stop_gradient(jnp.max(data.sd))
    unit = jnp.where(unit > 0, unit, 1)
    return Centered(data.centered / unit, data.sd / unit, unit, data.w, 1 / mm(data.w, data.w))


def _sample_cov(data: Centered) -> Array:
    return symmetric_product(data.x, data.x * data.w[:, None])


def _distance_to_target(s: Array) -> Array:
    return jnp.sum(add_diagonal(s, -jnp.trace(s) / len(s)) ** 2)


def _shrunk(s: Array, unit: Array, noise: Array, total: Array) -> LinearShrinkage:
    # With one variable the target is the sample variance itself.
    shrinkage = noise_fraction(noise, total) * float(len(s) > 1)
    cov = add_diagonal((1 - shrinkage) * s, shrinkage * jnp.trace(s) / len(s))
    return LinearShrinkage(cov * unit * unit, shrinkage)


@compiled
def ledoit_wolf(x: Sample, *, w: Weights | None = None) -> LinearShrinkage:
    """The covariance estimator of Ledoit and Wolf (2004a), equal to scikit-learn's.

    Let S be the covariance of the centred rows x with denominator n, and μ its mean variance. The
    estimate is (1 - δ) S + δ μI, with δ at most 1 and otherwise::

        δ = mean ‖x xᵀ - S‖² / (n ‖S - μI‖²)

    So it depends on the units of the columns, and a constant one counts as a variable.

    Args:
        x: Complete data of shape (n, p).
        w: One non-negative weight per row. Means are then weighted, and n is (Σw)² / Σw². A row of
            weight 0 is ignored whatever it holds.

    Returns:
        A :class:`LinearShrinkage`.

    Example:
        >>> result = jc.ledoit_wolf([[2, 0], [-2, 0], [0, 1], [0, -1]])
        >>> print(f"{result.shrinkage:.3f}", jnp.diag(result.cov))
        0.944 [1.292 1.208]
    """
    data = centered_data(x, w)
    s = _sample_cov(data)
    noise = (mm(data.w, jnp.sum(data.x**2, axis=1) ** 2) - jnp.sum(s**2)) / data.rows
    return _shrunk(s, data.unit, noise, _distance_to_target(s))


@compiled
def oas(x: Sample, *, w: Weights | None = None) -> LinearShrinkage:
    """Oracle approximating shrinkage (Chen et al. 2010) of a covariance, equal to scikit-learn's.

    It is :func:`ledoit_wolf` with an intensity that assumes normal data, again at most 1::

        δ = (tr(S²) + tr(S)²) / ((n + 1) ‖S - μI‖²)

    It depends on the units of the columns.

    Args:
        x: Complete data of shape (n, p).
        w: As in :func:`ledoit_wolf`.

    Returns:
        A :class:`LinearShrinkage`.

    Example:
        >>> result = jc.oas([[2, 0], [-2, 0], [0, 1], [0, -1]])
        >>> print(result.shrinkage, jnp.diag(result.cov))
        1.0 [1.25 1.25]
    """
    data = centered_data(x, w)
    s = _sample_cov(data)
    noise = jnp.sum(s**2) + jnp.trace(s) ** 2
    return _shrunk(s, data.unit, noise, (data.rows + 1) * _distance_to_target(s))
