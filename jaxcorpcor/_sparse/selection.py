"""Comparing estimates, and choosing a penalty by cross-validation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.axes import axes
from .._core.compiled import Data, Grouping, Number, Sample, compiled, compiled_with, uses_values
from .._core.control import select
from .._core.inputs import check_count, check_matrix, check_shape, choose
from .._core.numerics import mm
from .._core.requirements import isolated, require, require_finite
from .._core.results import public_result
from .._linalg.inverse import spd_inverse
from .._sample.folds import blocks, interleaved
from .._sample.moments import standardize
from .._shrinkage.estimators import cor_shrink
from .._shrinkage.intensity import factors_of


@public_result
class CrossValidation(NamedTuple):
    """The result of :func:`cross_validate_penalty`.

    Attributes:
        penalty: The candidate with the least loss.
        losses: The mean held-out loss of each candidate. It is infinite where a fit failed.
    """

    penalty: Array
    losses: Array


@compiled
def correlation_matrix_distance(a: Data, b: Data) -> Array:
    """How much two matrices differ in their pattern, whatever their scale (Herdin et al. 2005).

    With the Frobenius product and norm it is::

        1 - ⟨a, b⟩ / (‖a‖ ‖b‖)

    Args:
        a: A matrix of shape (p, p).
        b: Another of the same shape.

    Returns:
        A scalar, which is 0 if one matrix is a positive multiple of the other.

    Example:
        >>> print(jc.correlation_matrix_distance(np.eye(4), np.ones((4, 4))).round(3))
        0.5
    """
    check_matrix("a", a)
    check_shape("b", b, a.shape)

    def direction(name: str, m: Array) -> Array:
        require_finite(name, m)
        require(jnp.any(m != 0), f"{name} is all zeros, so it has no direction to compare.")
        m = m / lax.stop_gradient(jnp.max(jnp.abs(m)))
        return m / jnp.sqrt(jnp.sum(m**2))

    # The same quantity as a sum of squares, which keeps its digits when it is small.
    return jnp.sum((direction("a", a) - direction("b", b)) ** 2) / 2


@axes(penalties="q", losses="q")
@compiled_with(uses=uses_values)
def cross_validate_penalty(
    estimator: Callable[[Array, Array], Any],
    x: Sample,
    penalties: Number,
    *,
    folds: int = 5,
    loss: str = "frobenius",
    dependence: Grouping | str | None = None,
) -> CrossValidation:
    """Choose the penalty for ``estimator(cor(x), penalty)`` by cross-validation.

    Let Σ be the estimate from the other rows, and S the second moments of the standardised rows
    that are held out. The loss is one of these, averaged over the folds::

        frobenius:   ‖Σ - S‖²
        likelihood:  log det Σ + tr(Σ⁻¹S)

    Args:
        estimator: :func:`threshold_cor`, :func:`graphical_lasso` or :func:`pdsce`. Any JAX function
            of a correlation matrix and a penalty will do, if it returns a matrix or has a ``cov``.
        x: Complete data of shape (n, p). By default row i is held out in fold i mod ``folds``.
        penalties: A vector of candidates.
        folds: The number of folds.
        loss: ``"frobenius"``, or ``"likelihood"`` if you will invert the estimate.
        dependence: With ``"serial"``, or a factor above 1 as in :func:`shrinkage_fit`, the folds
            are blocks of consecutive rows with a gap beside each. No choice of folds allows for
            dependence that has nothing to do with the order of the rows, as in residuals.

    Returns:
        A :class:`CrossValidation`.

    Example:
        >>> truth = jc.simulate.correlation_structure("hub", 20)
        >>> x = jc.simulate.multivariate_normal(jax.random.key(0), truth, 50)
        >>> best = jc.cross_validate_penalty(jc.threshold_cor, x, [0.1, 0.9]).penalty
        >>> print(best.round(1))
        0.1
    """
    check_count("folds", folds, 2)
    loss = choose("loss", loss, ("frobenius", "likelihood"))
    if penalties.ndim != 1 or penalties.size == 0:
        raise ValueError(f"penalties must be a non-empty vector but has shape {penalties.shape}.")
    require(
        jnp.isfinite(penalties) & (penalties >= 0), "penalties must be finite and not negative."
    )
    data = standardize(x, None, min_rows=max(folds, 4))
    z, split = data.z, interleaved(len(x), folds)
    if (f := factors_of(data, dependence)) is not None:
        split = select(f.serial | (f.mean > 1), blocks(data.w > 0, f.mean, folds), split)

    def fold_losses(fold: tuple[Array, ...]) -> Array:
        held, count, train = fold
        r = isolated(cor_shrink)(z, lam=0, w=train.astype(z.dtype))
        s = mm(held.T, held) / count

        def score(penalty: Array) -> Array:
            result = isolated(estimator)(r, penalty)
            cov = getattr(result, "cov", result)
            if loss == "frobenius":
                value = jnp.sum((cov - s) ** 2)
            else:
                inverse, logdet = spd_inverse(cov)
                value = logdet + jnp.sum(inverse * s)
            return jnp.where(getattr(result, "converged", True) & ~jnp.isnan(value), value, jnp.inf)

        return lax.map(score, penalties)

    counts = jnp.sum(split.held < len(z), axis=1, dtype=z.dtype)
    losses = jnp.mean(lax.map(fold_losses, (split.of(z, 0), counts, split.train)), axis=0)
    require(jnp.isfinite(losses).any(), "Every penalty failed in some fold. Try larger penalties.")
    return CrossValidation(penalties[jnp.argmin(losses)], losses)
