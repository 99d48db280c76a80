"""Shrinkage of the covariance towards a multiple of the identity."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.compiled import Number, Sample, compiled
from .._core.device.products import symmetric_product
from .._core.numerics import add_diagonal, mm
from .._core.results import public_result
from .._sample.moments import standardize
from .._shrinkage.intensity import noise_fraction


@public_result
class LinearShrinkage(NamedTuple):
    """``cov = (1 - shrinkage) S + shrinkage · target``, for the sample covariance S."""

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
def ledoit_wolf(x: Sample, *, w: Number | None = None) -> LinearShrinkage:
    """The estimator of Ledoit and Wolf (2004) for complete data (n, p), as in scikit-learn.

    S has denominator n, and the target is its mean variance times the identity. So the result
    depends on the units of the columns, and a constant one counts as a variable. With weights
    ``w``, as in :func:`shrinkage_fit`, means are weighted and n is (Σw)²/Σw².
    """
    data = centered_data(x, w)
    s = _sample_cov(data)
    noise = (mm(data.w, jnp.sum(data.x**2, axis=1) ** 2) - jnp.sum(s**2)) / data.rows
    return _shrunk(s, data.unit, noise, _distance_to_target(s))


@compiled
def oas(x: Sample, *, w: Number | None = None) -> LinearShrinkage:
    """Oracle approximating shrinkage (Chen et al. 2010) for complete data, as in scikit-learn.

    Like :func:`ledoit_wolf` it takes weights, and depends on the units of the columns.
    """
    data = centered_data(x, w)
    s = _sample_cov(data)
    noise = jnp.sum(s**2) + jnp.trace(s) ** 2
    return _shrunk(s, data.unit, noise, (data.rows + 1) * _distance_to_target(s))
