"""The shrinkage intensities of Schäfer and Strimmer (2005) and Opgen-Rhein and Strimmer (2007)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.compiled import Number, Sample, compiled
from .._core.device.products import own_products, row_products
from .._core.inputs import check_shape
from .._core.numerics import (
    clip,
    divide,
    mm,
    quantile,
    rescale,
    sqrt,
    with_diagonal,
)
from .._core.numerics import eps as machine_eps
from .._core.requirements import caution, require
from .._gaussian.factor import rounding
from .._gaussian.low_rank import Form
from .._sample.dependence import Dependence, Factors, factors
from .._sample.moments import Standardized, standardize

_VISIBLE_FLOOR = 0.02  # of the variance that was asked for


class Estimates(NamedTuple):
    """What complete and incomplete data both yield: R*, and the variances still to be shrunk."""

    lam: Array
    form: Form
    mean: Array
    sd: Array
    variance_noise: Array  # Var(v) / v²
    column_weight: Array  # of the rows behind each variance; 0 if it is unknown
    converged: Array
    steps: Array
    has_eps: Array | None = None  # if that changes how powers are taken


def is_wide(data: Standardized) -> bool:
    """Whether the n x n Gram matrix is the smaller one."""
    return data.z.shape[1] > data.z.shape[0]


def row_scale(data: Standardized) -> Array:
    """√(h w): the sample correlation is R = AᵀA with A = diag(√(h w)) z."""
    return sqrt(data.h * data.w)


class Gram(NamedTuple):
    """The smaller of AᵀA and AAᵀ, and the row sums of z²."""

    matrix: Array
    row_squares: Array


def small_gram(data: Standardized) -> Gram:
    """The one large product of a fit."""
    if is_wide(data):
        products = row_products(data.z, data.columns)
        return Gram(rescale(products, row_scale(data)), jnp.diagonal(products))
    return Gram(
        own_products((data.z * row_scale(data)[:, None]).T), mm(data.z**2, jnp.ones_like(data.sd))
    )


def factors_of(data: Standardized, dependence: Dependence) -> Factors | None:
    """For a caller that has no other use for the Gram matrix."""
    return None if dependence is None else factors(data, small_gram(data).matrix, dependence)


def given_intensity(name: str, value: Array) -> Array:
    """Check an intensity and clip it to [0, 1]."""
    check_shape(name, value, ())
    require(
        ~jnp.isnan(value), f"{name} is NaN. Pass a number in [0, 1], or omit it to estimate it."
    )
    return clip(value, 0, 1)


def noise_fraction(noise: Array, total: Array) -> Array:
    """noise / total within [0, 1], and 1 where there is nothing to shrink."""
    # Deciding before dividing keeps the gradient finite when the total is tiny.
    inside = noise < total
    return jnp.where(
        inside & (total > 0), clip(divide(noise, jnp.where(inside, total, 1)), 0, 1), 1
    )


def least_intensity(gram: Array) -> Array:
    """The λ below which R* can be singular to rounding."""
    size = jnp.maximum(jnp.max(jnp.diagonal(lax.stop_gradient(gram))), 1)
    return jnp.minimum(rounding(gram) * size, 0.5)


def usable_intensity(lam: Array, gram: Array, eps: Array, unseen: Array, share: Any) -> Array:
    """With ``eps`` every method must give a number, however far that is below the variances.

    ``share`` is eps's part in each variance. Where there are too few rows for all directions, so
    that some are ``unseen``, that and λ are all the variance which those have.
    """
    usable = clip(lam, jnp.where(eps > 0, least_intensity(gram), 0), 1)
    caution(
        unseen & (usable - lam > _VISIBLE_FLOOR * (lam + jnp.min(share))),
        "eps is lost in the rounding of the variances, so lam was raised, and the directions that "
        "the rows do not span have more variance than eps. For S + eps·I use gaussian_fit(x, "
        "target='identity', lam=0, eps=eps). Or raise eps, or use float64.",
    )
    return usable


def intensity_from_sums(
    a: Array, b: Array, h_less_1: Array, eps: Array | None, f: Factors | None
) -> Array:
    """λ = f·(h - 1)(b - a)/a, with a = Σ_{k≠l} (Σ w z_k z_l)² and b = Σ_{k≠l} Σ w z_k² z_l²."""
    # b = a when every product z_k z_l is constant; rounding must not turn that into a tiny λ.
    noise = h_less_1 * jnp.where(b - a > 16 * machine_eps(b) * b, b - a, 0)
    noise = noise if f is None else f.mean * noise
    if eps is None:
        return noise_fraction(noise, a)
    # Both vanish with the spread of the columns. λ then goes smoothly to 1.
    least = (eps > 0).astype(a.dtype) * machine_eps(a)
    return noise_fraction(noise + least, a + least)


def correlation_intensity(
    data: Standardized, products: Gram, f: Factors | None, eps: Array | None = None
) -> Array:
    """λ of standardised data."""
    gram, row_squares = products
    b = mm(data.w, row_squares**2) - jnp.sum(data.fourth)
    if is_wide(data):
        a = jnp.sum(gram**2) - jnp.sum(data.own_share**2)
    else:
        a = jnp.sum(with_diagonal(gram, 0) ** 2)
    several = jnp.sum(data.own_share > 0, dtype=gram.dtype) > 1
    a, b = (jnp.where(several, total, 0) for total in (a / data.h**2, b))
    return intensity_from_sums(a, b, data.h * mm(data.w, data.w), eps, f)


def variance_intensity(sd: Array, relative_noise: Array, weight: Array) -> Array:
    """λ_var = Σ weight·Var(v) / Σ weight·(v - median v)², where Var(v) = relative_noise · v²."""
    unit = lax.stop_gradient(jnp.max(sd))
    v = divide(sd, unit) ** 2
    distance = v - quantile(sd, 0.5, weight > 0, lambda sd: divide(sd, unit) ** 2)
    return noise_fraction(jnp.sum(weight * relative_noise * v**2), jnp.sum(weight * distance**2))


def variance_noise(data: Standardized, f: Factors | None) -> Array:
    """The estimated Var(v) / v² of each column."""
    noise = data.h * mm(data.w, data.w) * (data.h**2 * data.fourth - data.own_share**2)
    return noise if f is None else f.own * noise


@compiled
def estimate_lambda(
    x: Sample, *, w: Number | None = None, dependence: Number | str | None = None
) -> Array:
    """The intensity λ with which correlations are shrunk to 0: Σ Var(r) / Σ r², within [0, 1].

    ``x`` is (n, p) with n ≥ 3. ``w`` and ``dependence`` are those of :func:`shrinkage_fit`.
    """
    data = standardize(x, w, min_rows=3)
    gram = small_gram(data)
    return correlation_intensity(data, gram, factors(data, gram.matrix, dependence))


@compiled
def estimate_lambda_var(
    x: Sample, *, w: Number | None = None, dependence: Number | str | None = None
) -> Array:
    """The intensity with which variances are shrunk to their median: Σ Var(v) / Σ (v - median)².

    Arguments as in :func:`estimate_lambda`. It depends on the units of the columns.
    """
    data = standardize(x, w, min_rows=3)
    noise = variance_noise(data, factors_of(data, dependence))
    return variance_intensity(data.sd, noise, jnp.ones_like(data.sd))
