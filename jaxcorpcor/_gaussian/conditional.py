"""A normal row with missing cells: the density of the others, and what they say about those."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.device.backend import map_items
from .._core.numerics import add_diagonal, diagonal_mask, mm
from .._core.results import public_result
from .factor import cholesky


@public_result
class Conditional(NamedTuple):
    """The distribution of each cell, given the observed cells of its row.

    Attributes:
        mean: The rows, with each missing cell replaced by its conditional mean.
        sd: The conditional standard deviation of each cell, which is 0 for an observed one.
    """

    mean: Array
    sd: Array


class Given(NamedTuple):
    """For standardised rows: the log-density of the seen cells, and the moments of the others."""

    log_density: Array
    mean: Array
    var: Array


def _lower_solve(factor: Array, b: Array) -> Array:
    return lax.linalg.triangular_solve(factor, b, left_side=True, lower=True)


def _by_row(one: Callable[[Array, Array], tuple], z: Array, seen: Array, elements: int) -> Given:
    """``one`` gives log det plus the squared distance, a mean and a variance."""
    deviance, mean, var = map_items(lambda row: one(*row), (z, seen), 4 * elements)
    constant = jnp.sum(seen, axis=1, dtype=z.dtype) * math.log(2 * math.pi)
    return Given(-(deviance + constant) / 2, mean, var)


def given_dense(cor: Array, z: Array, seen: Array, ridge: Any = 0) -> Given:
    """Under N(0, cor), for rows ``z`` that are 0 where they are not seen; see ``cholesky``."""
    identity = diagonal_mask(len(cor)).astype(cor.dtype)

    def one(z: Array, seen: Array) -> tuple:
        factor = cholesky(jnp.where(seen[:, None] & seen[None, :], cor, identity), ridge)
        white = _lower_solve(factor, z[:, None])[:, 0]
        cross = _lower_solve(factor, jnp.where(seen[:, None], cor, 0))
        logdet = 2 * jnp.sum(jnp.log(jnp.diagonal(factor)))
        var = jnp.diagonal(cor) - jnp.sum(cross**2, axis=0)
        return logdet + mm(white, white), mm(white, cross), var

    return _by_row(one, z, seen, cor.size)


def given_low_rank(
    diagonal: Array, weight: Array, a: Array, null: Array, z: Array, seen: Array, ridge: Array
) -> Given:
    """The same under a ``DiagonalPlus``, by the posterior of the factors behind a row."""
    identity = jnp.eye(len(a), dtype=a.dtype)

    def one(z: Array, seen: Array) -> tuple:
        precision = jnp.where(seen, 1 / diagonal, 0)
        information = weight * mm(a * precision[None, :], a.T)
        lift = lax.stop_gradient(jnp.mean(jnp.diagonal(information)))
        factor = cholesky(add_diagonal(information + lift * jnp.outer(null, null), 1), ridge)
        root = _lower_solve(factor, identity)
        scores = mm(root.T, mm(root, mm(a, precision * z)))
        mean = weight * mm(scores, a)
        distance = mm(precision, (z - mean) ** 2) + weight * mm(scores, scores)
        logdet = 2 * jnp.sum(jnp.log(jnp.diagonal(factor))) - jnp.log1p(lift * mm(null, null))
        logdet = logdet + jnp.sum(jnp.where(seen, jnp.log(diagonal), 0))
        return logdet + distance, mean, diagonal + weight * jnp.sum(mm(root, a) ** 2, axis=0)

    return _by_row(one, z, seen, a.size)
