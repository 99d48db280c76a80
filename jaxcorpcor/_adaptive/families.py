"""The prior families, their grids, and the fitted prior."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.compiled import Data, compiled_with
from .._core.numerics import divide, eps, mm, sqrt
from .._core.results import public_result
from .components import Block, Halves, Normal, PointMass, Uniform, left_half, right_half

# Enough scales for σ_max/σ_min up to 46,000 at the standard spacing.
DEFAULT_SCALES = 32
_BINS = 100
# The finest scale of a prior, in standard errors. Errors that depend on r bias skewed values by up
# to a fifth of themselves, and among many pairs the paper's would take that for a common effect.
PAPERS_FINEST, FINEST = 0.1, 0.7


class Grid(NamedTuple):
    """The scales or bin edges of a prior, and which of them are in use."""

    points: Array
    used: Array


def scales_for_rows(n: int, finest: float) -> int:
    """Enough scales for any |z - mode| ≤ 3.5 when standard errors come from at most n rows."""
    return math.ceil(2 * math.log2(7 / finest * math.sqrt(n))) + 1


def _scale_grid(z: Array, s: Array, informative: Array, size: int, finest: float) -> Grid:
    """Scales falling by √2 from 2√max(z² - s²) to finest·min(s), or faster so as to fit."""
    negated, excess = (jnp.max(v, where=informative, initial=-jnp.inf) for v in (-s, z**2 - s**2))
    present = negated > -jnp.inf
    smallest = jnp.where(present, -negated * finest, 1)
    largest = jnp.where(excess > 0, 2 * sqrt(excess), 8 * smallest)
    largest = largest if finest == PAPERS_FINEST else jnp.maximum(largest, smallest)
    octaves = jnp.log2(largest / smallest)
    last = jnp.maximum(jnp.ceil(2 * octaves - 64 * eps(z)), 0)
    spacing = jnp.where(last < size, 0.5, octaves / (size - 1))
    j = jnp.arange(size, dtype=z.dtype)
    used = (j <= last) & present
    return Grid(jnp.where(used, largest * jnp.exp2(-spacing * j), 0), used)


def _bin_grid(z: Array, s: Array, informative: Array, size: int, _: float) -> Grid:
    """Equal bins over the range of z, placed so that none straddles the mode."""
    present = informative.any()
    margin = jnp.min(s, initial=jnp.inf, where=informative) / 10
    low = jnp.where(present, jnp.min(z, initial=jnp.inf, where=informative) - margin, 0)
    high = jnp.where(present, jnp.max(z, initial=-jnp.inf, where=informative) + margin, 0)
    width = jnp.maximum((high - low) / (_BINS - 1), 4 * eps(z) * jnp.abs(high))
    first = lax.stop_gradient(jnp.floor(divide(low, width)))
    return Grid((first + jnp.arange(_BINS + 1, dtype=z.dtype)) * width, jnp.ones(_BINS, bool))


class Family(NamedTuple):
    """A family of priors: how its grid is laid, and the components on that grid."""

    block: Callable[[Array], Block]
    sides: int = 1  # components per point of the grid
    tied: bool = False  # the sides share one weight
    point_mass: bool = True
    grid: Callable[[Array, Array, Array, int, float], Grid] = _scale_grid

    def components(self, points: Array) -> list[Block]:
        """The point mass, if there is one, then the rest; parameters are columns."""
        block = self.block(points[:, None])
        return [PointMass(), block] if self.point_mass else [block]

    def combine(self, values: list[Array]) -> Array:
        """One row per mixture weight, from one array per entry of :meth:`components`."""
        sides = jnp.split(values[-1], self.sides, axis=1)
        return jnp.concatenate(values[:-1] + ([(sides[0] + sides[1]) / 2] if self.tied else sides))

    def split(self, weights: Array) -> list[Array]:
        """The weights of each entry of :meth:`components`, with one row per side."""
        if not self.point_mass:
            return [weights[None, :]]
        rest = jnp.tile(weights[1:] / 2, 2) if self.tied else weights[1:]
        return [weights[None, :1], rest.reshape(self.sides, -1)]

    def used(self, grid: Grid) -> Array:
        """Which mixture weights may be positive."""
        copies = 1 if self.tied else self.sides
        return jnp.concatenate([jnp.ones(int(self.point_mass), bool), *[grid.used] * copies])


FAMILIES = {
    "unimodal": Family(Halves, sides=2),
    "symmetric": Family(Halves, sides=2, tied=True),
    "positive": Family(right_half),
    "negative": Family(left_half),
    "normal": Family(Normal),
    "nonparametric": Family(
        lambda edges: Uniform(edges[:-1], edges[1:]), point_mass=False, grid=_bin_grid
    ),
}


@public_result
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Prior:
    """A fitted prior for z = atanh(correlation). Pass it back as ``prior`` to shrink new values.

    It is a mixture of a point mass at the mode, and uniform or normal components around it.

    Attributes:
        weights: The weight of the point mass, and then one for each scale. For ``"unimodal"``,
            all the left halves come before all the right halves. For ``"nonparametric"`` there is
            one weight per bin.
        grid: The scales from the largest down, or the edges of the bins, measured from the mode.
            Unused scales are 0, and have weight 0.
        mode: The centre of the prior, on the scale of z.
        family: The name of the family.
    """

    weights: Array
    grid: Array
    mode: Array
    family: str = dataclasses.field(metadata={"static": True})

    @property
    def null_mass(self) -> Array:
        """The weight of the point mass at the mode, which is 0 for ``"nonparametric"``."""
        return self.weights[..., 0] * float(FAMILIES[self.family].point_mass)

    def _mix(self, z: Array, method: str) -> Array:
        if self.mode.ndim:
            raise ValueError(
                f"This is a batch of priors, of shape {self.mode.shape}. Select one with "
                "jax.tree.map(lambda leaf: leaf[index], prior), or use jax.vmap."
            )
        family = FAMILIES[self.family]
        offset = (z - self.mode).reshape(1, -1)
        blocks = family.components(self.grid.astype(z.dtype))
        values = family.combine([getattr(block, method)(offset) for block in blocks])
        mixed = mm(self.weights.astype(z.dtype), values).reshape(z.shape)
        return jnp.where(jnp.isnan(z), jnp.nan, mixed)

    @compiled_with(like="z")
    def pdf(self, z: Data) -> Array:
        """The density of the prior without its point mass, Σ weight · density of each component.

        Args:
            z: Values of atanh(correlation), of any shape.

        Returns:
            An array of the shape of ``z``. Over all z it integrates to 1 - ``null_mass``.

        Example:
            >>> prior = jc.corshrink_vector([0.6, 0.6, 0.0, 0.1], [500, 5, 500, 50]).prior
            >>> print(prior.pdf([0.5, 10]) > 0)
            [ True False]
        """
        return self._mix(z, "pdf")

    @compiled_with(like="z")
    def cdf(self, z: Data) -> Array:
        """The probability that the prior gives to values up to ``z``, its point mass included.

        Args:
            z: Values of atanh(correlation), of any shape.

        Returns:
            An array of the shape of ``z``.

        Example:
            >>> prior = jc.corshrink_vector([0.6, 0.6, 0.0, 0.1], [500, 5, 500, 50]).prior
            >>> print(prior.cdf([-10, 10]))
            [0. 1.]
        """
        return self._mix(z, "cdf")
