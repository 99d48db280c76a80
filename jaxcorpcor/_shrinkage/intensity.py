"""The shrinkage intensities of Schäfer and Strimmer (2005) and Opgen-Rhein and Strimmer (2007)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.compiled import Grouping, Sample, Weights, compiled
from .._core.device.products import own_products, row_products
from .._core.device.reductions import largest, total
from .._core.inputs import check_shape
from .._core.numerics import (
    Bracket,
    bracket,
    clip,
    diagonal_of,
    divide,
    mm,
    once,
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
    column_weight: Array | None  # of the rows behind each variance, if they differ; 0 for none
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
        return Gram(rescale(products, row_scale(data)), diagonal_of(products))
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


@jax.custom_jvp
def noise_fraction(noise: Array, whole: Array) -> Array:
    """noise / whole within [0, 1], and 1 where there is nothing to shrink."""
    # Dividing comes last, as in `divide`.
    inside = (noise < whole) & (whole > 0)
    return jnp.where(inside, jnp.maximum(noise, 0), 1) / jnp.where(inside, whole, 1)


@noise_fraction.defjvp
def _noise_fraction_jvp(primals: Any, tangents: Any) -> Any:
    (noise, whole), fraction = primals, noise_fraction(*primals)
    # Deciding before dividing keeps the gradient finite when the whole is tiny.
    per_whole = 1 / jnp.where((noise >= 0) & (noise < whole), whole, jnp.inf)
    return fraction, per_whole * (tangents[0] - fraction * tangents[1])


def least_intensity(gram: Array) -> Array:
    """The λ below which R* can be singular to rounding."""
    size = jnp.maximum(largest(diagonal_of(gram)), 1)
    return jnp.minimum(rounding(gram) * size, 0.5)


def usable_intensity(lam: Array, gram: Array, eps: Array, unseen: Array, share: Any) -> Array:
    """With ``eps`` every method must give a number, however far that is below the variances.

    ``share`` is eps's part in each variance. Where there are too few rows for all directions, so
    that some are ``unseen``, that and λ are all the variance which those have.
    """
    usable = clip(lam, jnp.where(eps > 0, least_intensity(gram), 0), 1)
    caution(
        unseen & (usable - lam > _VISIBLE_FLOOR * (lam - largest(-share))),
        "eps is lost in the rounding of the variances, so lam was raised, and the directions that "
        "the rows do not span have more variance than eps. For S + eps·I use gaussian_fit(x, "
        "target='identity', lam=0, eps=eps). Or raise eps, or use float64.",
    )
    return once(usable)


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
    varies = (data.own_share > 0).astype(gram.dtype)
    own, fourth, columns = total(jnp.stack([data.own_share**2, data.fourth, varies]), axis=1)
    a = total(gram**2) - own if is_wide(data) else total(with_diagonal(gram, 0) ** 2)
    b, several = total(data.w * row_squares**2) - fourth, columns > 1
    a, b = jnp.where(several, a / data.h**2, 0), jnp.where(several, b, 0)
    return intensity_from_sums(a, b, data.h * data.concentration, eps, f)


def median_sd(sd: Array, weight: Array | None = None) -> Bracket:
    """The variances may leave the dtype's range, so their median is taken through the sd."""
    return bracket(sd, 0.5, None if weight is None else weight > 0)


def variance_intensity(
    sd: Array, relative_noise: Array, median: Bracket, weight: Array | None = None
) -> Array:
    """λ_var = Σ weight·Var(v) / Σ weight·(v - median v)², where Var(v) = relative_noise · v²."""
    per_unit = divide(1.0, largest(sd))
    v = (sd * per_unit) ** 2
    distance = v - median.between((median.ends * per_unit) ** 2)
    terms = jnp.stack([relative_noise * v**2, distance**2])
    return noise_fraction(*total(terms if weight is None else weight[None, :] * terms, axis=1))


def variance_noise(data: Standardized, f: Factors | None) -> Array:
    """The estimated Var(v) / v² of each column."""
    noise = data.h * data.concentration * (data.h**2 * data.fourth - data.own_share**2)
    return noise if f is None else f.own * noise


@compiled
def estimate_lambda(
    x: Sample, *, w: Weights | None = None, dependence: Grouping | str | None = None
) -> Array:
    """corpcor's estimate of the intensity λ with which correlations are shrunk towards 0.

    It is the share of the squared sample correlations r that is noise, summed over all pairs::

        λ = Σ Var(r) / Σ r²

    Args:
        x: Complete data of shape (n, p), with at least three rows.
        w: As in :func:`shrinkage_fit`.
        dependence: As in :func:`shrinkage_fit`.

    Returns:
        A scalar, clipped to [0, 1].

    Example:
        >>> noise = jax.random.normal(jax.random.key(0), (50, 20))
        >>> print(jc.estimate_lambda(noise) > 0.8, jc.estimate_lambda(noise + noise[:, :1]) > 0.8)
        True False
    """
    data = standardize(x, w, min_rows=3)
    gram = small_gram(data)
    return correlation_intensity(data, gram, factors(data, gram.matrix, dependence))


@compiled
def estimate_lambda_var(
    x: Sample, *, w: Weights | None = None, dependence: Grouping | str | None = None
) -> Array:
    """corpcor's estimate of the intensity with which variances are shrunk towards their median.

    With v the sample variances it is::

        λ_var = Σ Var(v) / Σ (v - median(v))²

    It depends on the units of the columns.

    Args:
        x: Complete data of shape (n, p), with at least three rows.
        w: As in :func:`shrinkage_fit`.
        dependence: As in :func:`shrinkage_fit`.

    Returns:
        A scalar, clipped to [0, 1].

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (50, 20))
        >>> print(jc.estimate_lambda_var(x) > 0.5, jc.estimate_lambda_var(x * jnp.arange(20)) > 0.5)
        True False
    """
    data = standardize(x, w, min_rows=3)
    noise = variance_noise(data, factors_of(data, dependence))
    return variance_intensity(data.sd, noise, median_sd(data.sd))
