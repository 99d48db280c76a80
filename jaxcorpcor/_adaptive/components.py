"""The shapes of prior component, each convolved with N(0, s²) noise.

Parameters are columns (K, 1) and observations are rows (1, J), both measured from the mode.
Densities are in units of exp(-(reach/s)²/2) / (s√2π), where ``reach`` makes the best component's
exponent 0, so that no observation underflows under every component.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from .._core.numerics import divide, eps
from .tail import tail_moments

_ROOT_2PI = math.sqrt(2 * math.pi)


class Evidence(NamedTuple):
    """Per component and observation: the density of z, and the posterior of the true value."""

    density: Array
    mean: Array
    var: Array
    above: Array  # the probability of lying above the mode; one column if z does not matter
    below: Array


class PointMass:
    """All of its weight at the mode."""

    def reach(self, z: Array, s: Array) -> Array:
        """The distance from z to the mode."""
        return jnp.abs(z)

    def pdf(self, z: Array) -> Array:
        return jnp.zeros_like(z)

    def cdf(self, z: Array) -> Array:
        return (z >= 0).astype(z.dtype)

    def evidence(self, z: Array, s: Array, reach: Array) -> Evidence:
        precision, zero = 1 / s, jnp.zeros((1, 1), z.dtype)
        exponent = (reach - z) * precision * ((reach + z) * precision) / 2
        return Evidence(jnp.exp(exponent), jnp.zeros_like(z), zero, zero, zero)


class Uniform(NamedTuple):
    """Uniform on [lower, upper], which does not straddle the mode."""

    lower: Array
    upper: Array

    def reach(self, z: Array, s: Array) -> Array:
        """The distance from z to the nearest component."""
        return jnp.maximum(jnp.maximum(jnp.min(self.lower) - z, z - jnp.max(self.upper)), 0)

    def pdf(self, z: Array) -> Array:
        inside = (z >= self.lower) & (z < self.upper)
        return jnp.where(inside, divide(1.0, self.upper - self.lower), 0)

    def cdf(self, z: Array) -> Array:
        fraction = jnp.clip(divide(z - self.lower, self.upper - self.lower), 0, 1)
        return jnp.where(z >= self.upper, 1, fraction)

    def evidence(self, z: Array, s: Array, reach: Array) -> Evidence:
        precision = 1 / s

        def edge(position: Array, left_of_z: Array) -> tuple[Array, ...]:
            distance = jnp.where(left_of_z, z - position, position - z)
            t = distance * precision
            exponent = (reach - distance) * precision * (reach * precision + t) / 2
            return t, jnp.exp(exponent), *tail_moments(t)

        # Mirror each interval so that its nearer edge, a, is on the left and b is on the right.
        middle, half = (self.lower + self.upper) / 2, (self.upper - self.lower) / 2
        mirrored = middle < z
        sign = jnp.where(mirrored, -1, 1).astype(z.dtype)
        # A z exactly on an edge counts as outside, and its distance is differentiated as such.
        low, high = edge(self.lower, self.lower < z), edge(self.upper, self.upper <= z)
        a, phi_a, a0, a1, a2 = (jnp.where(mirrored, v, u) for u, v in zip(low, high, strict=True))
        b, phi_b, b0, b1, b2 = (jnp.where(mirrored, u, v) for u, v in zip(low, high, strict=True))
        nearest = jnp.where(mirrored, self.upper, self.lower)
        inside = sign * (nearest - z) < 0
        width = 2 * half * precision

        # Integrals of the powers of the distance from z if it is inside, else from the edge a.
        far1 = b1 + width * b0
        i0 = jnp.where(inside, _ROOT_2PI - phi_a * a0, phi_a * a0) - phi_b * b0
        i1 = jnp.where(inside, phi_a - phi_b, phi_a * a1 - phi_b * far1)
        i2 = jnp.where(
            inside,
            i0 - phi_a * a - phi_b * b,
            phi_a * a2 - phi_b * b2 - phi_b * width * (b1 + far1),
        )

        # Those are differences of nearly equal numbers for a narrow interval. There the density
        # of y in [-1, 1] is proportional to exp(-βy - γy²/2), and is expanded instead.
        center = sign * (middle - z) * precision
        narrow = width * jnp.maximum(center, 1) < 6 * eps(z) ** (1 / 6)
        h = jnp.where(narrow, width / 2, 0)
        beta, gamma = center * h, h * h
        second = beta**2 - gamma
        fourth = beta**4 - 6 * beta**2 * gamma + 3 * gamma**2
        j0 = 1 + second / 6 + fourth / 120
        fifth = beta**4 - 10 * beta**2 * gamma + 15 * gamma**2
        j1 = -beta * (1 / 3 + (beta**2 - 3 * gamma) / 30 + fifth / 840)
        j2 = 1 / 3 + second / 10 + fourth / 168
        drop = gamma / 2 - beta  # the logarithm of φ(center)/φ(a)
        ratio = jnp.ones_like(drop)
        for k in range(6, 0, -1):
            ratio = 1 + ratio * drop * (1 / k)

        negligible = i0 < jnp.finfo(z.dtype).tiny ** 0.4
        reciprocal = 1 / jnp.where(narrow, j0, jnp.where(negligible, 1, i0))
        shift = jnp.where(narrow, j1, i1) * reciprocal
        var = jnp.where(narrow, j2, i2) * reciprocal - shift**2
        unit = jnp.where(narrow, half, s)
        origin = jnp.where(narrow, middle, jnp.where(inside, z, nearest))
        density = jnp.where(narrow, phi_a * ratio * j0, i0 * (s * divide(0.5, half)))
        mean, var = origin + sign * unit * shift, unit * (unit * var)
        return Evidence(density, mean, var, middle > 0, middle < 0)


def left_half(scale: Array) -> Uniform:
    """Uniform on [-scale, 0]."""
    return Uniform(-scale, jnp.zeros_like(scale[:1]))


def right_half(scale: Array) -> Uniform:
    """Uniform on [0, scale]."""
    return Uniform(jnp.zeros_like(scale[:1]), scale)


class Halves(NamedTuple):
    """Uniform on [-scale, 0] and on [0, scale].

    A left half is a right half seen from -z, so one formula is compiled for both. Values for the
    left and the right halves stand side by side, as (K, 2J).
    """

    scale: Array

    def reach(self, z: Array, s: Array) -> Array:
        """The distance from z to the widest component."""
        return jnp.maximum(jnp.abs(z) - jnp.max(self.scale), 0)

    def pdf(self, z: Array) -> Array:
        return jnp.hstack([half(self.scale).pdf(z) for half in (left_half, right_half)])

    def cdf(self, z: Array) -> Array:
        return jnp.hstack([half(self.scale).cdf(z) for half in (left_half, right_half)])

    def evidence(self, z: Array, s: Array, reach: Array) -> Evidence:
        sign = np.repeat([[-1, 1]], z.shape[1], axis=1).astype(z.dtype)
        z, s, reach = (jnp.hstack([v, v]) for v in (z, s, reach))
        right = right_half(self.scale).evidence(sign * z, s, reach)
        above = jnp.arange(2 * len(self.scale))[:, None] >= len(self.scale)
        return right._replace(mean=sign * right.mean, above=above, below=~above)


class Normal(NamedTuple):
    """Normal around the mode. An ``sd`` of 0 marks a component that is not in use."""

    sd: Array

    def reach(self, z: Array, s: Array) -> Array:
        """s times the z score under the widest component."""
        return jnp.abs(z) * (s / jnp.sqrt(s**2 + jnp.max(self.sd) ** 2))

    def pdf(self, z: Array) -> Array:
        return divide(jnp.exp(-(divide(z, self.sd) ** 2) / 2), _ROOT_2PI * self.sd)

    def cdf(self, z: Array) -> Array:
        return ndtr(divide(z, self.sd))

    def evidence(self, z: Array, s: Array, reach: Array) -> Evidence:
        reciprocal = 1 / jnp.sqrt(s**2 + self.sd**2)
        score, best = z * reciprocal, reach / s
        density = s * reciprocal * jnp.exp(jnp.minimum((best - score) * (best + score) / 2, 10))
        signal = self.sd * reciprocal
        # The smaller tail keeps its digits, and it is the one that the false sign rate needs.
        t = jnp.abs(z) * signal / s
        wrong = jnp.exp(-t * t / 2) * tail_moments(t)[0] / _ROOT_2PI
        above, below = jnp.where(z < 0, wrong, 1 - wrong), jnp.where(z < 0, 1 - wrong, wrong)
        return Evidence(density, z * signal**2, (s * signal) ** 2, above, below)


Block = PointMass | Uniform | Halves | Normal
