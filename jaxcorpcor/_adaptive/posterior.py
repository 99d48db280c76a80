"""Fitting a prior to z scores with known standard errors, and the posterior under it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.control import map_blocks, to_blocks
from .._core.numerics import mm, sqrt
from .components import Evidence
from .families import FAMILIES, Family, Prior
from .mixture import fit_mixture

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
    finest: float
    max_steps: int


class Posterior(NamedTuple):
    """Per observation; ``loglik`` is 0 where it is not informative."""

    z_mean: Array
    z_sd: Array
    lfdr: Array
    lfsr: Array
    loglik: Array


class PriorFit(NamedTuple):
    """A prior, the posterior under it, and how the solver fared."""

    prior: Prior
    posterior: Posterior
    converged: Array
    steps: Array


# Calls a function of the evidence of each block and of the logarithm of the unit of its densities.
_WithEvidence = Callable[[Callable[[list[Evidence], Array], Any]], Any]


def _evidence(family: Family, grid: Array, z: Array, s: Array) -> tuple[list[Evidence], Array]:
    blocks = family.components(grid)
    reach = lax.stop_gradient(jnp.min(jnp.stack([block.reach(z, s) for block in blocks]), axis=0))
    evidence = [block.evidence(z[None, :], s[None, :], reach[None, :]) for block in blocks]
    return evidence, -((reach / s) ** 2) / 2 - jnp.log(s) - math.log(2 * math.pi) / 2


def _with_evidence(family: Family, grid: Array, z: Array, s: Array) -> _WithEvidence:
    """Few observations are evaluated once for all uses; many, a block at a time for each use."""
    if len(z) <= _BLOCK:
        evidence = _evidence(family, grid, z, s)
        return lambda fn: fn(*evidence)
    size = -(-len(z) // -(-len(z) // _BLOCK))
    blocks = to_blocks(z, size, 0), to_blocks(s, size, 1)

    def in_blocks(fn: Callable[[list[Evidence], Array], Any]) -> Any:
        results = map_blocks(lambda zs: fn(*_evidence(family, grid, *zs)), blocks, 1)
        return jax.tree.map(
            lambda y: jnp.moveaxis(y, 0, -2).reshape(*y.shape[1:-1], -1)[..., : len(z)], results
        )

    return in_blocks


def _mix(weights: Array, density: Array, term: Array) -> Array:
    """Σ weight · density · term over the components of a block, with a row of weights per side."""
    sides = len(weights)
    if term.shape[1] == 1:
        sums = mm(weights * jnp.resize(term, weights.shape).astype(density.dtype), density)
    else:
        sums = mm(weights, density * term)
    sums = sums.reshape(sides, sides, density.shape[1] // sides)
    return sums[0, 0] if sides == 1 else sums[0, 0] + sums[1, 1]


def _posterior(scores: Scores, prior: Prior, with_evidence: _WithEvidence) -> Posterior:
    """Posterior summaries. The false discovery and false sign rates refer to the mode."""
    weights = FAMILIES[prior.family].split(prior.weights)

    def summarize(evidence: list[Evidence], log_unit: Array) -> Posterior:
        def total(term: Callable[[Evidence], Array]) -> Array:
            parts = [_mix(w, e.density, term(e)) for w, e in zip(weights, evidence, strict=True)]
            return sum(parts[1:], parts[0])

        def squares(e: Evidence) -> Array:
            return e.var + (e.mean - jnp.resize(mean, (1, e.mean.shape[1]))) ** 2

        density = total(lambda e: jnp.ones((1, 1), log_unit.dtype))
        mean = total(lambda e: e.mean) / density
        var = total(squares) / density
        null = prior.null_mass * evidence[0].density[0] / density
        wrong_side = jnp.minimum(total(lambda e: e.above), total(lambda e: e.below)) / density
        lfsr = jnp.minimum(null + wrong_side, 1)
        return Posterior(mean, sqrt(var), jnp.minimum(null, 1), lfsr, jnp.log(density) + log_unit)

    result = with_evidence(summarize)
    return result._replace(
        z_mean=result.z_mean + prior.mode, loglik=jnp.where(scores.informative, result.loglik, 0)
    )


def apply_prior(scores: Scores, prior: Prior) -> PriorFit:
    """The posterior under a given prior."""
    evidence = _with_evidence(FAMILIES[prior.family], prior.grid, scores.z - prior.mode, scores.s)
    return PriorFit(prior, _posterior(scores, prior, evidence), jnp.array(True), jnp.int32(0))


def fit_prior(scores: Scores, mode: Array, null_count: Array, options: FitOptions) -> PriorFit:
    """The penalised maximum-likelihood prior at a given mode, and the posterior under it."""
    family = FAMILIES[options.family]
    z = scores.z - mode
    grid = family.grid(z, scores.s, scores.informative, options.scales, options.finest)
    with_evidence = _with_evidence(family, grid.points, z, scores.s)
    weights, converged, steps = fit_mixture(
        with_evidence(lambda evidence, _: family.combine([e.density for e in evidence])),
        scores.informative.astype(z.dtype),
        family.used(grid),
        null_count * float(family.point_mass),
        options.max_steps,
    )
    prior = Prior(weights, grid.points, mode, options.family)
    return PriorFit(prior, _posterior(scores, prior, with_evidence), converged, steps)
