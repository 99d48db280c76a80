"""The thin singular value decomposition, in the way that suits the device, and its derivative."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core import limits
from .._core.device.backend import per_platform
from .._core.implicit import first_order_only
from .._core.numerics import divide, mm
from .rotations import MAX_JACOBI, svd_by_rotations
from .spectral import rank_tolerance

# Above this side CUDA's SVD is one call for each matrix of a batch, and so is forming Q. On an
# H100 that took 1 to 2 ms for each, where `eigh` of 1,024 matrices took 2.4 ms in all.
_LARGEST_BATCHED = 32


def _is_long(m: Array) -> bool:
    """CUDA's batched SVD builds square factors for the long side too, so QR must shorten it."""
    return len(m) > 2 * m.shape[1]


def _by_library(m: Array) -> tuple[Array, Array, Array]:
    if not _is_long(m):
        u, d, vt = jnp.linalg.svd(m, full_matrices=False)
        return u, d, vt
    q, r = jnp.linalg.qr(m)
    u, d, vt = jnp.linalg.svd(r)
    return mm(q, u), d, vt


def _suits_rotations(m: Array) -> bool:
    limits.DECOMPOSED.check("An SVD", m.shape[1])
    return m.shape[1] <= MAX_JACOBI and (_is_long(m) or len(m) > _LARGEST_BATCHED)


def thin_svd(m: Array) -> tuple[Array, Array, Array]:
    """u, d and vᵀ of a finite matrix, without a derivative.

    The vectors of the shorter side, or u of a square matrix, are a whole orthogonal matrix. The
    others may be 0 where d is only rounding.
    """
    wide = m.shape[0] <= m.shape[1]
    tall = lax.stop_gradient(m.T if wide else m)
    if _suits_rotations(tall):
        u, d, vt = per_platform(lambda cpu: (_by_library if cpu else svd_by_rotations)(tall))
    else:
        u, d, vt = _by_library(tall)
    return (vt.T, d, u.T) if wide else (u, d, vt)


@jax.custom_jvp
def singular_values(m: Array) -> Array:
    """d alone."""
    tall = m.T if m.shape[0] <= m.shape[1] else m

    def by_library() -> Array:
        r = jnp.linalg.qr(tall, mode="r") if _is_long(tall) else tall
        return jnp.linalg.svd(r, compute_uv=False)

    if not _suits_rotations(tall):
        return by_library()
    return per_platform(lambda cpu: by_library() if cpu else svd_by_rotations(tall)[1])


@singular_values.defjvp
def _singular_values_jvp(primals: Any, tangents: Any) -> Any:
    u, d, vt = thin_svd(*primals)
    d, u, v = as_svd(*primals, (d, u, vt.T))
    return d, jnp.sum(u * mm(tangents[0], v), axis=0)


@jax.custom_jvp
def as_svd(m: Array, factors: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
    """``factors``, which are d, u and v of ``m``, with their derivative."""
    return factors


@as_svd.defjvp
def _svd_jvp(primals: Any, tangents: Any) -> Any:
    m, dm = primals[0], tangents[0]
    d, u, v = first_order_only(primals[1], m)
    right, left = mm(dm, v), mm(dm.T, u)
    inner = mm(u.T, right)
    # Within a repeated singular value the basis is arbitrary, so it is held still.
    gap = d[None, :] - d[:, None]
    gap = jnp.where(jnp.abs(gap) > rank_tolerance(d, max(len(d), 16)), gap, 0)
    shared = (inner + inner.T) * divide(0.5, gap)
    opposed = (inner - inner.T) * divide(0.5, d[None, :] + d[:, None])
    reciprocal = divide(1.0, d)[None, :]
    du = mm(u, shared + opposed) + (right - mm(u, inner)) * reciprocal
    dv = mm(v, shared - opposed) + (left - mm(v, inner.T)) * reciprocal
    return (d, u, v), (jnp.diagonal(inner), du, dv)


def svd_unchecked(m: Array) -> tuple[Array, Array, Array]:
    """d, u and v of a finite matrix, however long. d is 0 below rounding; see ``thin_svd``."""
    u, d, vt = thin_svd(jnp.where(jnp.isfinite(m), m, 0))
    return as_svd(m, (jnp.where(d > rank_tolerance(d, max(len(d), 16)), d, 0), u, vt.T))
