"""A normal row with missing cells: the density of the others, and what they say about those."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.axes import ROWS, axes
from .._core.compiled import Data, Sample, compiled_with
from .._core.device.backend import map_items
from .._core.inputs import check_rows, check_shape
from .._core.numerics import add_diagonal, diagonal_mask, mm, rescale, sqrt
from .._core.requirements import require, require_finite, require_no_infinity, require_symmetric
from .._core.results import public_result
from .contour import DiagonalPlus


@public_result
class Conditional(NamedTuple):
    """Of each cell, given its row's observed cells. Those keep their value, with an ``sd`` of 0."""

    mean: Array
    sd: Array


class Given(NamedTuple):
    """For standardised rows: the log-density of the seen cells, and the moments of the others."""

    log_density: Array
    mean: Array
    var: Array

    def in_units(self, x: Array, mean: Array, sd: Array) -> Conditional:
        """For the rows ``x``, which were standardised with this mean and sd."""
        missing, mean, sd = jnp.isnan(x), mean[None, :], sd[None, :]
        return Conditional(
            jnp.where(missing, (mean + sd * self.mean).reshape(x.shape), x),
            jnp.where(missing, (sd * sqrt(self.var)).reshape(x.shape), 0),
        )


def _lower_solve(factor: Array, b: Array) -> Array:
    return lax.linalg.triangular_solve(factor, b, left_side=True, lower=True)


def _by_row(one: Callable[[Array, Array], tuple], z: Array, seen: Array, elements: int) -> Given:
    """``one`` gives log det plus the squared distance, a mean and a variance."""
    deviance, mean, var = map_items(lambda row: one(*row), (z, seen), 4 * elements)
    constant = jnp.sum(seen, axis=1, dtype=z.dtype) * math.log(2 * math.pi)
    return Given(-(deviance + constant) / 2, mean, var)


def given_dense(cor: Array, z: Array, seen: Array) -> Given:
    """Under N(0, cor), for rows ``z`` that are 0 where they are not seen."""
    identity = diagonal_mask(len(cor)).astype(cor.dtype)

    def one(z: Array, seen: Array) -> tuple:
        factor = jnp.linalg.cholesky(jnp.where(seen[:, None] & seen[None, :], cor, identity))
        white = _lower_solve(factor, z[:, None])[:, 0]
        cross = _lower_solve(factor, jnp.where(seen[:, None], cor, 0))
        logdet = 2 * jnp.sum(jnp.log(jnp.diagonal(factor)))
        return logdet + mm(white, white), mm(white, cross), 1 - jnp.sum(cross**2, axis=0)

    return _by_row(one, z, seen, cor.size)


def given_low_rank(cor: DiagonalPlus, z: Array, seen: Array) -> Given:
    """The same with no p x p matrix, by the posterior of the factors behind a row."""
    diagonal, weight, a, null = cor
    identity = jnp.eye(len(a), dtype=a.dtype)

    def one(z: Array, seen: Array) -> tuple:
        precision = jnp.where(seen, 1 / diagonal, 0)
        information = weight * mm(a * precision[None, :], a.T)
        lift = lax.stop_gradient(jnp.mean(jnp.diagonal(information)))
        factor = jnp.linalg.cholesky(add_diagonal(information + lift * jnp.outer(null, null), 1))
        root = _lower_solve(factor, identity)
        scores = mm(root.T, mm(root, mm(a, precision * z)))
        mean = weight * mm(scores, a)
        distance = mm(precision, (z - mean) ** 2) + weight * mm(scores, scores)
        logdet = 2 * jnp.sum(jnp.log(jnp.diagonal(factor))) - jnp.log1p(lift)
        logdet = logdet + jnp.sum(jnp.where(seen, jnp.log(diagonal), 0))
        return logdet + distance, mean, diagonal + weight * jnp.sum(mm(root, a) ** 2, axis=0)

    return _by_row(one, z, seen, a.size)


@axes(ROWS, x=ROWS)
@compiled_with(like="x")
def condition(cov: Data, x: Sample, *, mean: Data | None = None) -> Conditional:
    """The mean and sd of each missing cell under N(mean, cov), given the rest of its row.

    Args:
        cov: A positive definite matrix, (p, p).
        x: Rows with NaN, of shape (p,) or (k, p). Each costs a Cholesky factorisation.
        mean: Of shape (p,); 0 by default.

    >>> result = jc.condition([[1, 0.6], [0.6, 1]], [2, float("nan")])
    >>> print(result.mean, result.sd)
    [2.  1.2] [0.  0.8]
    """
    cov = require_symmetric("cov", cov)
    require_finite("cov", cov)
    p = len(cov)
    check_rows("x", x, p)
    require_no_infinity("x", x)
    mean = jnp.zeros(p, cov.dtype) if mean is None else mean
    check_shape("mean", mean, (p,))
    require_finite("mean", mean)
    sd = jnp.sqrt(jnp.diagonal(cov))
    cor = rescale(cov, 1 / sd)
    require(
        jnp.diagonal(jnp.linalg.cholesky(lax.stop_gradient(cor))) > 0,
        "cov is not positive definite. Pass a shrunk estimate, or repair it with "
        "make_positive_definite.",
    )
    seen = ~jnp.isnan(x).reshape(-1, p)
    z = jnp.where(seen, x.reshape(-1, p) - mean[None, :], 0) / sd[None, :]
    return given_dense(cor, z, seen).in_units(x, mean, sd)
