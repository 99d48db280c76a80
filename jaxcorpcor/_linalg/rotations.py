"""Eigenvalues and singular values by Jacobi's rotations.

LAPACK's errors are a rounding of the largest entry. Jacobi's are a rounding of each entry's own
size (Demmel and Veselić 1992), and each of its steps is the same for every matrix of a batch.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.control import fori_loop
from .._core.numerics import diagonal_of, divide, eps, mm, symmetrize, with_diagonal
from .._core.selective import solver_loop
from .spectral import Spectrum, spectrum

MAX_JACOBI = 256  # for one matrix it is far slower than LAPACK
_MAX_SWEEPS = 30
_ORTHOGONAL = 16  # roundings, which is a few times what is left in the cosine of two columns


def _sweep(m: Array, vectors: Array) -> tuple[Array, Array, Array]:
    """WmWᵀ and W·vectors after one rotation of every pair; and whether any was needed.

    Each round rotates row i against row i + p/2, and then all but the first move one seat on. After
    the last, every row is back in its seat.
    """
    p, half = len(m), (len(m) + 1) // 2
    ring = np.array([*range(1, half), *range(2 * half - 1, half - 1, -1)])
    seats = np.arange(2 * half, dtype=np.int32)
    seats[ring] = np.roll(ring, 1)
    partner = np.roll(np.arange(2 * half, dtype=np.int32), half)

    def rotate(_: Any, state: Any) -> Any:
        a, vectors, _ = state
        (top, bottom), off = diagonal_of(a).reshape(2, half), diagonal_of(a[:half, half:])
        needed = jnp.abs(off) > eps(m) * jnp.sqrt(jnp.abs(top)) * jnp.sqrt(jnp.abs(bottom))
        gap = (bottom - top) / 2
        radius = jnp.where(gap < 0, -1, 1).astype(m.dtype) * jnp.hypot(gap, off)
        tangent = jnp.where(needed, divide(off, gap + radius), 0)
        cosine = jnp.tile(lax.rsqrt(1 + tangent**2), 2)
        sine = jnp.concatenate([-tangent, tangent]) * cosine

        def rows(b: Array) -> Array:
            return cosine[seats, None] * b[seats] + sine[seats, None] * b[partner[seats]]

        a = jnp.where(seats[:, None] == partner[seats][None, :], 0, rows(rows(a).T))
        return a, rows(vectors), state[2] | needed.any()

    start = jnp.pad(m, (0, p % 2)), jnp.pad(vectors, ((0, p % 2), (0, 0))), jnp.array(False)
    a, vectors, rotated = fori_loop(0, len(ring), rotate, start)
    return a[:p, :p], vectors[:p], rotated


def _orthonormal(rows: Array) -> Array:
    """Rounding in the rotations lets the vectors drift. One Newton-Schulz step undoes that."""
    return rows + mm(jnp.eye(len(rows), dtype=rows.dtype) - mm(rows, rows.T), rows) / 2


def jacobi(m: Array) -> Spectrum:
    """Of a symmetric matrix."""

    def sweep(state: Any) -> Any:
        return *_sweep(*state[:2]), state[3] + 1

    start = m, jnp.eye(len(m), dtype=m.dtype), jnp.any(m != 0), jnp.int32(0)
    a, vectors, *_ = solver_loop(lambda s: s[2] & (s[3] < _MAX_SWEEPS), sweep, start)
    # The values drift with the lengths of the vectors.
    squares = jnp.sum(vectors**2, axis=1)
    values, vectors = diagonal_of(a) / squares, vectors * lax.rsqrt(squares)[:, None]
    order = jnp.argsort(values)
    return Spectrum(values[order], vectors[order].T)


def svd_by_rotations(m: Array) -> tuple[Array, Array, Array]:
    """u, d and vᵀ of a finite matrix that is not wide. Where d is only rounding, u is 0.

    The eigenvectors V of mᵀm make the columns of mV orthogonal to half the digits. Their products
    are then right to a rounding of each one's own size, so rotations restore the other half.
    """
    size = jnp.max(jnp.abs(m))
    m, identity = divide(m, size), jnp.eye(m.shape[1], dtype=m.dtype)

    def state_of(b: Array, vt: Array, sweeps: Array) -> tuple[Array, ...]:
        return b, vt, symmetrize(mm(b.T, b)), sweeps

    def lengths(gram: Array) -> tuple[Array, Array]:
        d = jnp.sqrt(diagonal_of(gram))
        return d, jnp.where(d > eps(m) * jnp.max(d), divide(1.0, d), 0)

    def unfinished(state: Any) -> Array:
        *_, gram, sweeps = state
        _, reciprocal = lengths(gram)
        cosines = with_diagonal(gram * reciprocal[:, None] * reciprocal[None, :], 0)
        return (jnp.max(jnp.abs(cosines)) > _ORTHOGONAL * eps(m)) & (sweeps < _MAX_SWEEPS)

    def sweep(state: Any) -> Any:
        b, vt, gram, sweeps = state
        w = _orthonormal(_sweep(gram, identity)[1])
        return state_of(mm(b, w.T), mm(w, vt), sweeps + 1)

    vt = _orthonormal(spectrum(mm(m.T, m)).vectors.T)
    b, vt, gram, _ = solver_loop(unfinished, sweep, state_of(mm(m, vt.T), vt, jnp.int32(0)))
    d, reciprocal = lengths(gram)
    order = jnp.argsort(-d)
    return (b * reciprocal[None, :])[:, order], size * d[order], vt[order]
