"""Fitting a prior to z scores with known standard errors, and the posterior under it."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics import map_blocks, mm, sqrt, to_blocks
from .components import Evidence
from .families import FAMILIES, Family, Prior
from .mixture import fit_mixture

T = TypeVar("T")

# Observations handled at once, which bounds the memory of everything but the likelihood matrix.
_BLOCK = 2048


class Scores(NamedTuple):
    """z scores and standard errors. One that is not informative has a vast standard error."""

    z: Array
    s: Array
    informative: Array


class FitOptions(NamedTuple):
    """The static choices of a fit."""

    family: str
    scales: int
    max_steps: int


class PriorFit(NamedTuple):
    """A prior, and how the solver fared."""

    prior: Prior
    converged: Array
    steps: Array


class Posterior(NamedTuple):
    """Per observation; ``loglik`` is 0 where it is not informative."""

    z_mean: Array
    z_sd: Array
    lfdr: Array
    lfsr: Array
    loglik: Array


def _in_blocks(fn: Callable[[Array, Array], T], z: Array, s: Array) -> T:
    """``fn(z, s)``, whose results have observations on their last axis, a block at a time."""
    if len(z) <= _BLOCK:
        return fn(z, s)
    size = -(-len(z) // -(-len(z) // _BLOCK))
    results = map_blocks(lambda zs: fn(*zs), (to_blocks(z, size, 0), to_blocks(s, size, 1)), 1)
    return jax.tree.map(
        lambda y: jnp.moveaxis(y, 0, -2).reshape(*y.shape[1:-1], -1)[..., : len(z)], results
    )


def _evidence(family: Family, grid: Array, z: Array, s: Array) -> tuple[list[Evidence], Array]:
    """The evidence of each block, and the logarithm of the unit of its densities."""
    blocks = family.components(grid)
    reach = lax.stop_gradient(jnp.min(jnp.stack([block.reach(z, s) for block in blocks]), axis=0))
    evidence = [block.evidence(z[None, :], s[None, :], reach[None, :]) for block in blocks]
    return evidence, -((reach / s) ** 2) / 2 - jnp.log(s) - math.log(2 * math.pi) / 2


def fit_prior(scores: Scores, mode: Array, null_count: Array, options: FitOptions) -> PriorFit:
    """The penalised maximum-likelihood prior at a given mode."""
    family = FAMILIES[options.family]
    z = scores.z - mode
    grid = family.grid(z, scores.s, scores.informative, options.scales)

    def likelihood(z: Array, s: Array) -> Array:
        return family.combine([e.density for e in _evidence(family, grid.points, z, s)[0]])

    weights, converged, steps = fit_mixture(
        _in_blocks(likelihood, z, scores.s),
        scores.informative.astype(z.dtype),
        family.used(grid),
        null_count * float(family.point_mass),
        options.max_steps,
    )
    return PriorFit(Prior(weights, grid.points, mode, options.family), converged, steps)


def posterior(scores: Scores, prior: Prior) -> Posterior:
    """Posterior summaries. The false discovery and false sign rates refer to the mode."""
    family = FAMILIES[prior.family]
    weights = family.split(prior.weights)

    def summarize(z: Array, s: Array) -> Posterior:
        evidence, log_unit = _evidence(family, prior.grid, z, s)

        def total(term: Callable[[Evidence], Array]) -> Array:
            parts = [mm(w, e.density * term(e)) for w, e in zip(weights, evidence, strict=True)]
            return sum(parts[1:], parts[0])

        density = total(lambda e: jnp.ones_like(e.density))
        mean = total(lambda e: e.mean) / density
        var = total(lambda e: e.var + (e.mean - mean[None, :]) ** 2) / density
        null = prior.null_mass * evidence[0].density[0] / density
        wrong_side = jnp.minimum(total(lambda e: e.above), total(lambda e: e.below)) / density
        lfsr = jnp.minimum(null + wrong_side, 1)
        return Posterior(mean, sqrt(var), jnp.minimum(null, 1), lfsr, jnp.log(density) + log_unit)

    result = _in_blocks(summarize, scores.z - prior.mode, scores.s)
    return result._replace(
        z_mean=result.z_mean + prior.mode, loglik=jnp.where(scores.informative, result.loglik, 0)
    )
