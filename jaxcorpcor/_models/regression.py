"""Linear regression and correlation-adjusted marginal correlations (Zuber and Strimmer 2011)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.axes import axes
from .._core.compiled import Number, Sample, Weights, compiled, compiled_with, uses_values
from .._core.inputs import check_dataset
from .._core.numerics import divide, mm, sqrt
from .._core.requirements import isolated, require, require_finite
from .._core.results import public_result
from .._sample.moments import standardize
from .._shrinkage.fit import check_automatic, chosen_intensities, intensity_option, shrinkage_fit
from .._shrinkage.intensity import given_intensity, row_scale
from .ridge import best_ridge


@public_result
class Regression(NamedTuple):
    """The result of :func:`shrinkage_regression`. The prediction is ``x @ coef + intercept``.

    With k responses, each field has one more axis, of length k, at its end.

    Attributes:
        car: The correlation of y with each whitened variable. Rank variables by its square.
        coef: The coefficients, of shape (p,).
        intercept: The constant.
        r2: The share of the variance of y that the model explains, Σ car².
    """

    car: Array
    coef: Array
    intercept: Array
    r2: Array


@axes(car="p pq", coef="p pq", intercept="q", r2="q")
@compiled_with(uses=uses_values)
def shrinkage_regression(
    x: Sample, y: Sample, *, lam: Number | str | None = None, lam_var: Number | str | None = "auto"
) -> Regression:
    """A linear regression for more variables than rows (Zuber and Strimmer 2011).

    With R* the shrunk correlations of ``x``, and c = (1 - λ) cor(x, y)::

        car = R*^(-1/2) c,    coef = R*⁻¹ c · sd(y) / sd(x)

    That is a ridge regression of standardised data. With no option, each response gets the λ that
    predicts left-out rows best, and predictions do not depend on units. A column that is
    at its minimum or maximum in most rows is then shrunk more. It takes O(np) memory.

    Args:
        x: Complete data of shape (n, p).
        y: The response, of shape (n,), or k of them, of shape (n, k).
        lam: The intensity λ: a number, or ``"likelihood"``, which is for ``y`` and ``x`` side by
            side. If only ``lam_var`` is given it is corpcor's estimate for those, as in R's care.
        lam_var: The intensity of the variances. ``"auto"`` leaves them as they are. None estimates
            it, as care does. That shrinks the variances of ``y`` and ``x`` towards each other, so
            ``coef`` then depends on the units, and can be far off.

    Returns:
        A :class:`Regression`.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (60, 100))
        >>> x = x + 0.5 * x[:, :1]
        >>> print(jc.shrinkage_regression(x, x[:, 7]).car.argmax())
        7
    """
    return weighted_regression(x, y, None, None, lam, lam_var)


@compiled
def _as_care(
    x: Sample,
    y: Sample,
    w: Weights | None,
    count: Number | None,
    lam: Number | str | None,
    lam_var: Number | None,
) -> tuple[Array, Array]:
    """The CAR scores and coefficients of one response."""
    data, response, both = standardize(x, w), standardize(y[:, None], w), jnp.column_stack([y, x])
    lam, estimated = chosen_intensities(both, lam, w, count)
    joint = shrinkage_fit(both, lam=lam, lam_var=estimated if lam_var is None else lam_var, w=w)
    fit = shrinkage_fit(x, lam=lam, lam_var=0.0, w=w)
    # The shrunk correlations of x with y are aᵀu.
    scale = row_scale(data)[:, None]
    a, u, sd = scale * data.z, (1 - lam) * scale * response.z, sqrt(joint.var)
    car, slopes = (fit._power_of_rows(a, u, alpha)[:, 0] for alpha in (-0.5, -1))
    return car, slopes * divide(sd[0], sd[1:])


@compiled
def weighted_regression(
    x: Sample,
    y: Sample,
    w: Weights | None,
    count: Number | None,
    lam: Number | str | None,
    lam_var: Number | str | None,
) -> Regression:
    """The same with weights that stand for ``count`` rows. Every row must be finite."""
    check_dataset("x", x, min_rows=3)
    if y.ndim not in (1, 2) or len(y) != len(x) or not y.size:
        raise ValueError(
            f"y must be of shape ({len(x)},) or ({len(x)}, k) but has shape {y.shape}."
        )
    require_finite("x", x)
    require_finite("y", y)
    lam, auto = intensity_option(lam), isinstance(lam_var, str)
    if isinstance(lam_var, str):
        check_automatic(lam_var)
        lam_var = 0.0
    elif lam_var is not None:
        lam_var = given_intensity("lam_var", lam_var)
    data, responses = standardize(x, w), standardize(y.reshape(len(y), -1), w)
    require(responses.sd > 0, "y is constant, so there is nothing to predict.")
    if lam is None and auto:
        car, slopes = best_ridge(data, responses.z)
        coef = slopes * divide(responses.sd[None, :], data.sd[:, None])
    elif y.ndim == 1:
        car, coef = (v[:, None] for v in _as_care(x, y, w, count, lam, lam_var))
    else:
        car, coef = jax.vmap(isolated(lambda y: _as_care(x, y, w, count, lam, lam_var)), 1, 1)(y)
    result = Regression(car, coef, responses.mean - mm(data.mean, coef), jnp.sum(car**2, axis=0))
    return result if y.ndim == 2 else Regression(*(field[..., 0] for field in result))
