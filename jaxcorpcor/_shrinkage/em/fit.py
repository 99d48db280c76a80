"""Shrinkage with missing cells: the intensities, the penalised EM fit, and its units."""

import jax.numpy as jnp
from jax import Array, lax

from ..._core.numerics import (
    as_correlation,
    clip,
    diagonal_mask,
    divide,
    mm,
    rescale,
    sqrt,
    symmetrize,
    with_diagonal,
)
from ..._core.requirements import require_no_infinity
from ..._linalg.spectral import compose, spectrum
from ..._sample.dependence import Dependence, given_dependence, pair_factors
from ..._sample.moments import row_weights
from ..._sample.pearson import count_pairs
from ..forms import dense_form
from ..intensity import Estimates, noise_fraction
from .blocks import group_rows
from .solver import Problem, minimize


def _target(overlap: Array, products: Array, missing_share: Array) -> Array:
    """The identity, moved towards the average correlation as far as each column is missing.

    A pair that is hardly seen is better guessed to be like the others than to be 0.
    """
    average = divide(jnp.sum(with_diagonal(products, 0)), jnp.sum(with_diagonal(overlap, 0)))
    unseen = sqrt(missing_share)
    return with_diagonal(clip(average, 0, 0.9) * unseen[:, None] * unseen[None, :], 1)


def _intensity(
    z: Array, seen: Array, w: Array, overlap: Array, products: Array, target: Array, f: Array | None
) -> Array:
    """λ = noise / (noise + signal), for the noise that a pair would have if nothing were missing.

    Both are averaged over pairs in proportion to their overlap, so with complete data this is
    the usual Σ Var(r) / Σ r².
    """
    mask = seen.astype(z.dtype)
    usable = ~diagonal_mask(len(overlap)) & (count_pairs(seen.T, seen.T) > 2)
    squared_weights = mm(mask.T * w[None, :] ** 2, mask)
    overlap = jnp.where(usable, overlap, 0)
    r = divide(products, overlap)
    spread = divide(mm(z.T**2 * w[None, :], z**2), overlap) - r**2
    variance = spread * divide(squared_weights, overlap**2 - squared_weights)
    variance = variance if f is None else f * variance
    noise = jnp.sum(overlap**2 * variance)
    return noise_fraction(noise, noise + jnp.sum(overlap * ((r - target) ** 2 - variance)))


def fit_incomplete(
    x: Array, lam: Array | None, w: Array | None, min_rows: int, dependence: Dependence
) -> Estimates:
    """Fit data whose NaN cells are missing at random."""
    w = row_weights(x, w, min_rows)
    x = jnp.where(w[:, None] > 0, x, jnp.nan)
    require_no_infinity("x", x)
    seen = jnp.isfinite(x)
    w = jnp.where(seen.any(axis=1), w, 0)
    w = divide(w, jnp.sum(w))
    f = pair_factors(x, given_dependence(dependence, *x.shape), w)

    # Standardise each column on its own cells, measuring from one of them as `standardize` does.
    column_weight = mm(w, seen.astype(x.dtype))
    origin = lax.stop_gradient(jnp.max(x, axis=0, initial=-jnp.inf, where=seen))
    shifted = jnp.where(seen, x - origin[None, :], 0)
    offset = divide(mm(w, shifted), column_weight)
    unit = lax.stop_gradient(jnp.abs(offset))
    scaled = jnp.where(seen, divide(shifted - offset[None, :], unit[None, :]), 0)
    spread = sqrt(divide(mm(w, scaled**2), column_weight))
    z = divide(scaled, spread[None, :])
    counts = jnp.sum(seen, axis=0)
    squared_weight = mm(w**2, seen.astype(x.dtype))
    h = jnp.where(counts > 1, divide(column_weight**2, column_weight**2 - squared_weight), 1)

    # Constant columns take no part: they are uncorrelated with the rest.
    varies = spread > 0
    seen = seen & varies[None, :]
    overlap = mm(seen.T.astype(x.dtype) * w[None, :], seen.astype(x.dtype))
    products = symmetrize(mm(z.T * w[None, :], z))
    missing_share = mm(w, (~seen & varies[None, :]).astype(x.dtype))
    target = _target(overlap, products, missing_share)
    lam = _intensity(z, seen, w, overlap, products, target, f) if lam is None else lam
    identity = jnp.eye(len(overlap), dtype=x.dtype)
    pairwise = as_correlation(
        divide((1 - lam) * products + lam * target, (1 - lam) * overlap + lam)
    )

    # With nothing missing that is the answer, and the solver is handed an empty problem.
    incomplete = jnp.any(missing_share > 0)
    eigen = spectrum(jnp.where(incomplete, pairwise, identity))
    start = jnp.vstack([0 * offset, compose(eigen.vectors, jnp.maximum(eigen.values, 0.4))])
    problem = Problem(
        group_rows(z, seen & incomplete, w), jnp.where(incomplete, lam, 1), target, overlap
    )
    params, converged, steps = minimize(lax.stop_gradient(start), problem)
    inflation = jnp.sqrt(jnp.diagonal(params[1:]))
    fitted = as_correlation(rescale(params[1:], 1 / inflation))
    fitted = jnp.where(varies[:, None] & varies[None, :], fitted, identity)
    sd, noise = unit * spread, (h - 1) * (divide(mm(w, z**4), column_weight) - 1)
    return Estimates(
        lam=lam,
        form=dense_form(lam, jnp.where(incomplete, fitted, pairwise)),
        mean=jnp.where(counts > 0, origin + offset + sd * params[0], jnp.nan),
        sd=sd * jnp.sqrt(h) * inflation,
        variance_noise=noise if f is None else noise * jnp.diagonal(f),
        column_weight=jnp.where(counts > 1, column_weight, 0),
        converged=converged,
        steps=steps,
    )
