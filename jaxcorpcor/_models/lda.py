"""Linear discriminant analysis and correlation-adjusted t-scores (Zuber and Strimmer 2009)."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.axes import axes
from .._core.compiled import Number, Sample, Weights, compiled, compiled_with, uses_values
from .._core.inputs import check_count, check_shape
from .._core.numerics import divide, mm
from .._core.requirements import require, require_finite
from .._core.results import public_result
from .._sample.moments import row_weights
from .._shrinkage.fit import chosen_intensities, shrinkage_fit
from .._shrinkage.intensity import noise_fraction


@public_result
class Discriminant(NamedTuple):
    """The result of :func:`shrinkage_lda`.

    The softmax of ``x @ coef.T + intercept`` is the probability of each class.

    Attributes:
        cat: How far each class mean is from the pooled mean, as t-scores with the correlations
            taken out, of shape (p, classes). Rank variables by the sum of their squares.
        coef: The coefficients, of shape (classes, p).
        intercept: One constant per class.
    """

    cat: Array
    coef: Array
    intercept: Array


@axes(labels="n", cat="pq", coef="qp", intercept="q")
@compiled_with(uses=uses_values)
def shrinkage_lda(
    x: Sample,
    labels: Number,
    *,
    classes: int,
    lam: Number | str | None = None,
    lam_var: Number | None = 0,
) -> Discriminant:
    """A linear classifier for more variables than rows, as in R's sda (Zuber and Strimmer 2009).

    Let R* be the shrunk correlations of the rows less their class means, and s their
    standard deviations. For d = (class mean - pooled mean) / s::

        cat ∝ R*^(-1/2) d,    coef = R*⁻¹ d / s

    The shares of the classes are shrunk too. It takes O(np) memory.

    Args:
        x: Complete data of shape (n, p).
        labels: The class of each row, from 0 to ``classes - 1``.
        classes: The number of classes. Under ``jit`` it must be static.
        lam: The intensity λ: a number, ``"likelihood"``, or by default corpcor's estimate.
        lam_var: The intensity with which the variances are shrunk to their median. None estimates
            it, as sda does. Only at 0 is the result the same in any units.

    Returns:
        A :class:`Discriminant`.

    Example:
        >>> labels = jnp.arange(20) % 2
        >>> x = jax.random.normal(jax.random.key(0), (20, 500)) + labels[:, None]
        >>> model = jc.shrinkage_lda(x, labels, classes=2)
        >>> print((x @ model.coef.T + model.intercept).argmax(axis=1)[:4])
        [0 1 0 1]
    """
    return weighted_lda(x, labels, None, None, classes, lam, lam_var)


@compiled
def weighted_lda(
    x: Sample,
    labels: Number,
    w: Weights | None,
    count: Number | None,
    classes: int,
    lam: Number | str | None,
    lam_var: Number | None,
) -> Discriminant:
    """The same with weights that stand for ``count`` rows. Every row must be finite."""
    check_count("classes", classes, 2)
    weights, n = row_weights(x, w, classes + 1), len(x) if count is None else count
    check_shape("labels", labels, (len(x),))
    require_finite("x", x)
    member = labels[None, :] == jnp.arange(classes, dtype=x.dtype)[:, None]
    require(member.any(axis=0), f"labels must be whole numbers from 0 to {classes - 1}.")
    own, member = jnp.argmax(member, axis=0), member & (weights[None, :] > 0)
    require(
        member.any(axis=1),
        f"A class has no rows: labels must hold each of 0 to {classes - 1}. Renumber them.",
    )
    u = mm(member.astype(x.dtype), weights)
    within = divide(weights, u[own])  # each row's share in its class
    to_equal = noise_fraction(1 - mm(u, u), (n - 1) * jnp.sum((u - 1 / classes) ** 2))
    prior = to_equal / classes + (1 - to_equal) * u

    # Measured from one of its rows, a class in which a column is constant has exact zeros there.
    first = x[jnp.argmax(member, axis=1)]
    shifted = x - first[own]
    offsets = mm(jnp.where(member, within[None, :], 0), shifted)
    residuals = shifted - offsets[own]
    lam, estimated = chosen_intensities(residuals, lam, w, count, within)
    fit = shrinkage_fit(residuals, lam=lam, lam_var=estimated if lam_var is None else lam_var, w=w)
    means = first - first[:1] + offsets
    # A column that is constant within every class gets what one row between them would give it.
    between = mm(u, (means - mm(u, means)[None, :]) ** 2) / n
    var = jnp.where(fit.var > 0, fit.var, jnp.where(between > 0, between, 1))
    fit = dataclasses.replace(fit, var=var)
    pooled = mm(prior, means)[None, :]
    difference, inflation = (means - pooled).T, (1 - mm(weights, weights)) * n / (n - classes)

    t = difference / jnp.sqrt(inflation * fit.var[:, None] * ((1 - prior) / (n * prior))[None, :])
    coef = fit.solve(difference).T / inflation
    intercept = jnp.log(prior) - jnp.sum(coef * (first[:1] + (means + pooled) / 2), axis=1)
    return Discriminant(fit.apply_power(t, -0.5), coef, intercept)
