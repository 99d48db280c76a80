"""The normal likelihood of the observed cells and its gradient, which are the E step of EM.

And the same rows' conditional moments. ``blocks`` has the identities for flipped rows.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.control import accumulate, rarely, scan, select
from ..._core.device.kernels import IN_BOUNDS, take
from ..._core.device.sweep import triangle_indices
from ..._core.numerics import LONG_SUM, diagonal_mask, diagonal_of, inner, mm
from ..._linalg.inverse import spd_inverse
from .blocks import Blocks, Group, Inverted, Rows, group_rows, with_blocks


def _in_rows(group: Group, slots: int) -> tuple[Array, Array]:
    """The index of each slot in an array of shape (p, rows)."""
    return group.columns[:slots], jnp.arange(len(group.w), dtype=jnp.int32)[None, :]


def _vectors(group: Group, slots: int, mean: Array, precision: Array) -> tuple[Array, Array]:
    """The residuals r of flipped rows; and what each row solves for, which is r_o or (Kr)_m."""
    index = _in_rows(group, slots)
    r = jnp.where(group.seen, group.whole - mean[:, None], 0)

    def pulled(plain: Array) -> Array:
        return jnp.where(group.flipped[None, :], take(mm(precision, r), index), plain)

    return r, rarely(jnp.any(group.flipped), pulled, group.values[:slots] - take(mean, index[0]))


def deviance(
    mean: Array, cov: Array, precision: Array, logdet: Array, rows: Rows
) -> tuple[Array, Array, Array]:
    """Σ w (log det Σ_oo + rᵀ Σ_oo⁻¹ r), and its gradients in the mean and in the covariance."""
    p = len(mean)

    def summed(blocks: Blocks, groups: Group) -> tuple[Array, ...]:
        def add(group: Group, totals: tuple[Array, ...]) -> tuple[Array, ...]:
            def add_blocks(m: Inverted, by_cell: Array) -> tuple[Array, ...]:
                i, j, _ = triangle_indices(len(m.b))
                plain = jnp.where(group.flipped[None, :], 0, m.solved)
                value = mm(group.w, m.logdet + jnp.sum(plain * m.b, axis=0))
                slope = blocks.stored(
                    lambda: group.w[None, :] * (m.inverse - take(plain, i) * take(plain, j))
                )
                by_cell = m.added(by_cell, slope)
                return value, jnp.pad(m.solved, ((0, blocks.slots - len(m.b)), (0, 0))), by_cell

            index, (r, b) = (
                _in_rows(group, blocks.slots),
                _vectors(group, blocks.slots, mean, precision),
            )
            value, pull, by_cell = blocks.at_its_size(add_blocks, group, b, totals[2])

            def completed(moments: tuple[Array, ...]) -> tuple[Array, ...]:
                filled = r.at[index].add(-pull, **IN_BOUNDS)
                weighted = jnp.where(group.flipped, group.w, 0)[None, :] * filled
                return moments[0] + jnp.sum(weighted, axis=1), moments[1] + mm(weighted, filled.T)

            own = jnp.where(group.flipped, 0, group.w)[None, :] * pull
            by_mean = totals[1].at[index[0]].add(own, **IN_BOUNDS)
            moments = rarely(jnp.any(group.flipped), completed, totals[3:])
            return totals[0] + value, by_mean, by_cell, *moments

        shapes = (), p, blocks.extended.size, p, (p, p)
        zeros = tuple(jnp.zeros(shape, cov.dtype) for shape in shapes)
        totals = accumulate(add, zeros, groups, long=groups.w.size > LONG_SUM)
        return *totals, jnp.sum(jnp.where(groups.flipped, groups.w, 0))

    value, by_mean, by_cell, first, second, w = with_blocks(summed, cov, precision, rows)
    lower = by_cell.reshape(math.isqrt(len(by_cell)), -1)
    by_cov, by_precision = (
        jnp.where(diagonal_mask(p), m, m + m.T)
        for m in (lower[:p, :p], lower[p : 2 * p, p : 2 * p])
    )
    return (
        value + w * logdet + inner(precision, second),
        -2 * (by_mean + mm(precision, first)),
        by_cov + w * precision - mm(mm(precision, by_precision + second), precision),
    )


def given_many(cor: Array, z: Array, seen: Array) -> tuple[Array, Array]:
    """The mean and variance of the missing cells as in :func:`condition`, for a regular matrix.

    Inverting each block is several times as fast as that is, and less accurate near singularity.
    """
    (n, p), precision = z.shape, spd_inverse(cor)[0]
    rows = group_rows(z, seen, jnp.ones_like(z[:, 0]))

    def of_groups(blocks: Blocks, groups: Group) -> tuple[Array, Array]:
        def of_group(_: None, group: Group) -> tuple[None, tuple[Array, ...]]:
            def moments(m: Inverted) -> tuple[Array, Array, Array]:
                entry, spare = triangle_indices(len(m.b))[2], blocks.slots - len(m.b)
                cross, square = (
                    take(blocks.extended[:, :p], m.columns.T),
                    take(m.inverse.T, (slice(None), entry)),
                )
                both = mm(jnp.concatenate([m.solved.T[:, None, :], square], axis=1), cross)
                var = diagonal_of(cor)[None, :] - jnp.sum(both[:, 1:] * cross, axis=1)
                own = jnp.stack([-m.solved, take(m.inverse, entry.diagonal())])
                return both[:, 0], var, jnp.pad(own, ((0, 0), (0, spare), (0, 0)))

            def with_flipped(plain: tuple[Array, ...]) -> tuple[Array, ...]:
                columns, rows = _in_rows(group, blocks.slots)
                placed = (
                    jnp.zeros_like(plain[0]).at[rows, columns].add(v, **IN_BOUNDS) for v in own
                )
                return select(group.flipped[:, None], tuple(placed), plain)

            b = _vectors(group, blocks.slots, jnp.zeros_like(cor[0]), precision)[1]
            mean, var, own = blocks.at_its_size(moments, group, b)
            own = jnp.where(
                np.arange(blocks.slots, dtype=np.int32)[None, :, None] < group.cells[None, None, :],
                own,
                0,
            )
            return None, rarely(jnp.any(group.flipped), with_flipped, (mean, var))

        back = jnp.argsort(groups.row.ravel()[:n])
        mean, var = (v.reshape(-1, p)[back] for v in scan(of_group, None, groups)[1])
        return mean, var

    return with_blocks(of_groups, cor, precision, rows)
