"""Shrinkage of the covariance towards a multiple of the identity."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.compiled import Sample, compiled
from .._core.device.products import symmetric_product
from .._core.numerics import add_diagonal
from .._core.results import public_result
from .._sample.moments import standardize
from .._shrinkage.intensity import noise_fraction


@public_result
class LinearShrinkage(NamedTuple):
    """``cov = (1 - shrinkage) S + shrinkage · target``, for the sample covariance S."""

    cov: Array
    shrinkage: Array


def centered_data(x: Array, min_rows: int = 2) -> tuple[Array, Array, Array]:
    """Centred data and their standard deviations, in a unit that keeps fourth powers in range."""
    data = standardize(x, None, min_rows=min_rows)
    unit = lax.stop_gradient(jnp.max(data.sd))
    unit = jnp.where(unit > 0, unit, 1)
    return data.centered / unit, data.sd / unit, unit


def _sample_cov(x: Array) -> tuple[Array, Array, Array]:
    centered, _, unit = centered_data(x)
    return centered, symmetric_product(centered, centered / len(x)), unit


def _distance_to_target(s: Array) -> Array:
    return jnp.sum(add_diagonal(s, -jnp.trace(s) / len(s)) ** 2)


def _shrunk(s: Array, unit: Array, noise: Array, total: Array) -> LinearShrinkage:
    # With one variable the target is the sample variance itself.
    shrinkage = noise_fraction(noise, total) * float(len(s) > 1)
    cov = add_diagonal((1 - shrinkage) * s, shrinkage * jnp.trace(s) / len(s))
    return LinearShrinkage(cov * unit * unit, shrinkage)


@compiled
def ledoit_wolf(x: Sample) -> LinearShrinkage:
    """The estimator of Ledoit and Wolf (2004) for complete data (n, p), as in scikit-learn.

    S has denominator n, and the target is its mean variance times the identity. So the result
    depends on the units of the columns, and a constant one counts as a variable.
    """
    centered, s, unit = _sample_cov(x)
    noise = (jnp.mean(jnp.sum(centered**2, axis=1) ** 2) - jnp.sum(s**2)) / len(x)
    return _shrunk(s, unit, noise, _distance_to_target(s))


@compiled
def oas(x: Sample) -> LinearShrinkage:
    """Oracle approximating shrinkage (Chen et al. 2010) for complete data, as in scikit-learn.

    Like :func:`ledoit_wolf` it depends on the units of the columns.
    """
    _, s, unit = _sample_cov(x)
    noise = jnp.sum(s**2) + jnp.trace(s) ** 2
    return _shrunk(s, unit, noise, (len(x) + 1) * _distance_to_target(s))
