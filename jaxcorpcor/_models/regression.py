"""Linear regression and correlation-adjusted marginal correlations (Zuber and Strimmer 2011)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.compiled import Number, Sample, compiled
from .._core.inputs import check_dataset, check_shape
from .._core.numerics import divide, mm, sqrt
from .._core.requirements import require, require_finite
from .._core.results import public_result
from .._sample.moments import standardize
from .._shrinkage.fit import chosen_intensities, shrinkage_fit
from .._shrinkage.intensity import row_scale


@public_result
class Regression(NamedTuple):
    """The result of :func:`shrinkage_regression`. The prediction is ``x @ coef + intercept``.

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


@compiled
def shrinkage_regression(
    x: Sample, y: Sample, *, lam: Number | str | None = None, lam_var: Number | None = 0
) -> Regression:
    """A linear regression for more variables than rows, as in R's care (Zuber and Strimmer 2011).

    With R* the shrunk correlations of ``x``, and c = (1 - λ) cor(x, y)::

        car = R*^(-1/2) c,    coef = R*⁻¹ c · sd(y) / sd(x)

    It takes O(np) memory.

    Args:
        x: Complete data of shape (n, p).
        y: The response, of shape (n,).
        lam: The intensity λ: a number, ``"likelihood"``, or by default corpcor's estimate. It is
            estimated for ``y`` and ``x`` side by side.
        lam_var: The intensity of the variances. The default, 0, leaves them as they are. None
            estimates it, as care does. That shrinks the variances of ``y`` and ``x`` towards each
            other, so ``coef`` then depends on the units, and can be far off.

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
def weighted_regression(
    x: Sample,
    y: Sample,
    w: Number | None,
    count: Number | None,
    lam: Number | str | None,
    lam_var: Number | None,
) -> Regression:
    """The same with weights that stand for ``count`` rows. Every row must be finite."""
    check_dataset("x", x, min_rows=3)
    check_shape("y", y, (len(x),))
    require_finite("x", x)
    require_finite("y", y)
    data, response = standardize(x, w), standardize(y[:, None], w)
    require(response.sd > 0, "y is constant, so there is nothing to predict.")
    both = jnp.column_stack([y, x])
    lam, estimated = chosen_intensities(both, lam, w, count)
    joint = shrinkage_fit(both, lam=lam, lam_var=estimated if lam_var is None else lam_var, w=w)
    fit = shrinkage_fit(x, lam=lam, lam_var=0.0, w=w)
    # The shrunk correlations of x with y are aᵀu.
    scale = row_scale(data)[:, None]
    a, u, sd = scale * data.z, (1 - lam) * scale * response.z, sqrt(joint.var)
    car, slopes = (fit._power_of_rows(a, u, alpha)[:, 0] for alpha in (-0.5, -1))
    coef = slopes * divide(sd[0], sd[1:])
    return Regression(car, coef, response.mean[0] - mm(coef, data.mean), mm(car, car))
