"""Canonical correlation analysis of shrunk correlations (Jendoubi and Strimmer 2019)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.axes import axes
from .._core.compiled import Number, Sample, compiled
from .._core.inputs import check_dataset
from .._core.numerics import divide, eps, mm, symmetrize
from .._core.requirements import require_finite
from .._core.results import public_result
from .._linalg.decompose import svd_unchecked
from .._linalg.definite import nonzero_power
from .._linalg.spectral import matrix_function, null_tolerance, spectrum
from .._sample.moments import standardize
from .._shrinkage.fit import ShrinkageFit, chosen_intensities, shrinkage_fit

_ROUNDINGS = 64  # that an entry of a singular vector may be off by


@public_result
class CanonicalCorrelation(NamedTuple):
    """The result of :func:`shrinkage_cca`: k = min(p, q, n - 1) pairs, with the strongest first.

    Attributes:
        cor: The correlation of each pair of directions, which may be negative.
        x_weights: The directions in ``x``, of shape (k, p). The scores are
            ``wt_scale(x) @ x_weights.T``. Past the rank of the data, weights and correlations are
            0.
        y_weights: The directions in ``y``, of shape (k, q).
        lam: The intensity, which is that of the two tables side by side.
    """

    cor: Array
    x_weights: Array
    y_weights: Array
    lam: Array


def _stray(u: Array, v: Array, d: Array, a: Array, b: Array) -> Array:
    """What a = u vᵀb / d has outside the span of ``a``, which is 0 but for rounding.

    Rounding in u vᵀ turns a weak direction out of the span of the data, where whitening is
    strongest. The factors, applied one at a time, bring it back.
    """
    again = mm(u, mm(v.T, b) * divide(1.0, d)[None, :])
    return again - mm(a, mm(a.T, again))


def _svd_of_product(u: Array, v: Array) -> tuple[Array, Array, Array]:
    """Of u vᵀ, in no more memory than u and v take."""
    if min(len(u), len(v)) <= u.shape[1]:
        d, a, b = svd_unchecked(mm(u, v.T))
        if len(u) > u.shape[1]:
            a = a + _stray(*lax.stop_gradient((u, v, d, a, b)))
        elif len(v) > v.shape[1]:
            b = b + _stray(*lax.stop_gradient((v, u, d, b, a)))
        return d, a, b
    gram = symmetrize(mm(v.T, v))
    eigen = spectrum(gram)
    exponent, tol = jnp.asarray(0.5, v.dtype), null_tolerance(eigen.values)
    d, a, _ = svd_unchecked(mm(u, matrix_function(nonzero_power, gram, eigen, (exponent, tol))))
    return d, a, mm(v, mm(u.T, a) * divide(1.0, d)[None, :])


@axes(cor="-", x_weights="-p", y_weights="-q")
@compiled
def shrinkage_cca(x: Sample, y: Sample, *, lam: Number | str | None = None) -> CanonicalCorrelation:
    """The most correlated combinations of the columns of two tables (Jendoubi and Strimmer 2019).

    With R*x and R*y the shrunk correlations within each table, they come from the SVD of::

        R*x^(-1/2) · (1 - λ) cor(x, y) · R*y^(-1/2)

    It takes O(n(p + q)) memory. As in R's package whitening, the k-th direction of each table is
    signed so that its k-th whitened variable counts positively.

    An encoder that is trained through an estimated λ learns to move it, and its features collapse.
    Hold it still with ``lam=jax.lax.stop_gradient(estimate_lambda(jnp.hstack([x, y])))``.

    Args:
        x: Complete data of shape (n, p).
        y: Other variables of the same rows, of shape (n, q).
        lam: The intensity λ: a number, ``"likelihood"``, or by default corpcor's estimate. It is
            estimated for the two tables side by side.

    Returns:
        A :class:`CanonicalCorrelation`.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (30, 1000))
        >>> jc.shrinkage_cca(x[:, 5:], x[:, :5]).x_weights.shape
        (5, 995)
    """
    for name, table in (("x", x), ("y", y)):
        check_dataset(name, table, min_rows=3)
        require_finite(name, table)
    n = len(x)
    if len(y) != n:
        raise ValueError(f"x has {n} rows but y has {len(y)}. They must be the same rows.")
    lam = chosen_intensities(jnp.hstack([x, y]), lam)[0]
    k = min(x.shape[1], y.shape[1], n - 1)

    def whitened(table: Array) -> tuple[ShrinkageFit, Array]:
        fit, z = shrinkage_fit(table, lam=lam, lam_var=0.0), standardize(table, None).z
        if z.shape[1] <= n:
            return fit, fit.apply_power(z.T, -0.5)
        return fit, fit._power_of_rows(z, jnp.eye(n, dtype=z.dtype), -0.5)

    def weights(fit: ShrinkageFit, rotation: Array) -> tuple[Array, Array]:
        # Where the k-th variable takes no part, as a constant does not, the largest one decides.
        own, largest = jnp.diagonal(rotation), jnp.max(rotation, axis=0) + jnp.min(rotation, axis=0)
        deciding = jnp.where(jnp.abs(own) > _ROUNDINGS * eps(own), own, largest)
        sign = jnp.where(deciding < 0, -jnp.sign(d), jnp.sign(d))
        return fit.apply_power(rotation, -0.5).T * sign[:, None], sign

    fit_x, white_x = whitened(x)
    fit_y, white_y = whitened(y)
    d, a, b = (part[..., :k] for part in _svd_of_product(white_x, white_y))
    (x_weights, x_sign), (y_weights, y_sign) = weights(fit_x, a), weights(fit_y, b)
    return CanonicalCorrelation(
        (1 - lam) / (n - 1) * d * x_sign * y_sign, x_weights, y_weights, lam
    )
