"""Moments of the normal tail, accurate however far out it starts.

m_k(t) = ∫_t^∞ (u - t)^k φ(u) du / φ(t); m_0 is Mills' ratio. All three follow without
cancellation from the remainder r = m_2/m_1 of Laplace's continued fraction
m_0 = 1/(t + 1/(t + r)), r = 2/(t + 3/(t + ...)), and r is one polynomial in (t - c)/(t + c).
(``jax.scipy.special.erfcx`` would give m_0 alone, and returns 0 for some arguments.)
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

_CENTER = 4.0
_DEGREE = {4: 11, 8: 25}  # by the bytes in a float


def _remainder(t: float) -> float:
    if t < 0.5:
        mills = math.sqrt(math.pi / 2) * math.exp(t * t / 2) * math.erfc(t / math.sqrt(2))
        return mills / (1 - t * mills) - t
    r = 0.0
    for k in range(int(50 + 500 / t**2), 1, -1):
        r = k / (t + r)
    return r


@functools.cache
def _coefficients(degree: int) -> list[float]:
    """Of the interpolant of (t + c)·r(t), highest power first."""

    def target(y: Any) -> Any:
        return np.array([(t + _CENTER) * _remainder(t) for t in _CENTER * (1 + y) / (1 - y)])

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(target, degree))[::-1].tolist()


@jax.custom_jvp
def tail_moments(t: Array) -> tuple[Array, Array, Array]:
    """m_0, m_1 and m_2 at t ≥ 0."""
    reciprocal = 1 / (t + _CENTER)
    y = 1 - 2 * _CENTER * reciprocal
    r = jnp.zeros_like(t)
    for coefficient in _coefficients(_DEGREE[t.dtype.itemsize]):
        r = r * y + coefficient
    r = r * reciprocal
    m1 = 1 / (t * (t + r) + 1)
    return (t + r) * m1, m1, r * m1


@tail_moments.defjvp
def _tail_moments_jvp(primals: Any, tangents: Any) -> Any:
    (t,), (dt,) = primals, tangents
    m0, m1, m2 = tail_moments(t)
    return (m0, m1, m2), (-m1 * dt, -m2 * dt, (t * m2 - 2 * m1) * dt)
