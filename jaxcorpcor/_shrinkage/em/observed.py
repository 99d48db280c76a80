"""The normal likelihood of the observed cells, and its gradient: the E step of EM.

Each row needs the inverse of its own block of the covariance. An accelerator factors all blocks
at full size, in a few uniform kernels; a CPU takes the way of ``packed``.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.control import accumulate, to_blocks
from ..._core.device.backend import per_platform
from ..._core.numerics import LONG_SUM, divide, mm, sqrt, symmetrize
from ..._gaussian.conditional import given_dense
from . import packed

_BLOCK = 2**19  # elements in the matrices of the rows that an accelerator takes at once


class Rows(NamedTuple):
    """The rows in both arrangements, of which a program keeps one."""

    blocks: tuple[Array, ...]  # the values, which of them are seen, and the weights
    groups: packed.Groups


def group_rows(z: Array, seen: Array, w: Array) -> Rows:
    """Arrange the rows of ``z``, once for all steps."""
    n, p = z.shape
    steps = -(-n // max(_BLOCK // p**2, 8))
    blocks = tuple(to_blocks(v, -(-n // steps), 0) for v in (jnp.where(seen, z, 0), seen, w))
    return Rows(blocks, packed.pack_rows(z, seen, w, flip=True))


def _at_full_size(mean: Array, cov: Array, blocks: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    identity = jnp.eye(len(cov), dtype=cov.dtype)[None]

    def add(block: tuple[Array, ...], totals: tuple[Array, ...]) -> tuple[Array, ...]:
        z, seen, w = block
        both = seen[:, :, None] & seen[:, None, :]
        factor = lax.linalg.cholesky(jnp.where(both, cov[None], identity), symmetrize_input=False)
        scale = jnp.where(both, sqrt(w)[:, None, None] * identity, 0)
        root = lax.linalg.triangular_solve(factor, scale, left_side=True, lower=True)
        white = jnp.sum(root * (z - mean[None, :])[:, None, :], axis=2)
        pull = jnp.sum(root * white[:, :, None], axis=1)  # w Σ_oo⁻¹ r
        logs = jnp.log(jnp.diagonal(factor, axis1=1, axis2=2))
        stacked = root.reshape(-1, len(cov))
        return (
            totals[0] + jnp.sum(2 * w[:, None] * logs + white**2),
            totals[1] - 2 * jnp.sum(pull, axis=0),
            totals[2] + mm(stacked.T, stacked) - mm(divide(pull.T, w[None, :]), pull),
        )

    zeros: tuple[Array, ...] = jnp.zeros((), cov.dtype), jnp.zeros_like(mean), jnp.zeros_like(cov)
    value, by_mean, by_cov = accumulate(add, zeros, blocks, long=blocks[2].size > LONG_SUM)
    return value, by_mean, symmetrize(by_cov)


def deviance(
    mean: Array, cov: Array, precision: Array, logdet: Array, rows: Rows
) -> tuple[Array, Array, Array]:
    """Σ w (log det Σ_oo + rᵀ Σ_oo⁻¹ r), and its gradients in the mean and in the covariance."""
    return per_platform(
        lambda cpu: (
            packed.deviance(mean, cov, precision, logdet, rows.groups)
            if cpu
            else _at_full_size(mean, cov, rows.blocks)
        )
    )


def given_many(cor: Array, z: Array, seen: Array) -> tuple[Array, Array]:
    """The mean and variance of :func:`condition`, for many sparse rows and a regular matrix.

    A CPU inverts each block, which is several times as fast and less accurate near singularity.
    """
    return per_platform(
        lambda cpu: packed.given_many(cor, z, seen) if cpu else given_dense(cor, z, seen)[1:]
    )
