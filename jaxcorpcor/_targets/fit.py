"""From data to a Gaussian: Σ = (1 - λ)S + λT + eps·I, for any target T."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.axes import axes
from .._core.compiled import Grouping, Number, Sample, Weights, compiled_with
from .._core.device.products import own_products
from .._core.inputs import check_shape, choose
from .._core.numerics import add_diagonal, diagonal_of, divide
from .._core.numerics import eps as machine_eps
from .._core.requirements import (
    held_unless,
    require,
    require_each,
    require_finite,
    require_symmetric,
)
from .._gaussian.covariance import Covariance, caution_if_lost, factorized
from .._gaussian.dense import Dense
from .._gaussian.distribution import Gaussian
from .._gaussian.factor import is_definite
from .._gaussian.low_rank import diagonal_plus
from .._sample.dependence import NEEDS_ROWS, Dependence, Factors, given_factors, is_found
from .._sample.moments import Standardized, given_eps, has_rows, rescaled, standardize
from .._shrinkage.fit import intensity_option
from .._shrinkage.intensity import estimate_lambda, factors_of, noise_fraction, small_gram
from .._shrinkage.likelihood import likelihood_intensity
from .._shrinkage.running import holds_rows, running_fit
from .._shrinkage.state import RunningState
from .learned import learned_target
from .scatter import Scatter, of_rows, of_state
from .taper import LEAST_SHARE, taper

_NAMED = "learned", "identity", "diagonal"
_NO_NOISE = 1e-3  # the λ that takes the place of an estimate of 0


def _ledoit_wolf(rows: Scatter, mean_var: Array, f: Factors | None) -> Array:
    """Their λ: the noise in S, over its squared distance from the target."""
    # A derivative would square the mean variance, so it is divided out as a constant first.
    unit, p = lax.stop_gradient(mean_var), len(rows.var)
    change = divide(1.0, divide(mean_var, unit))
    gram, kurtosis = rows.gram() * divide(1.0, unit) * change, rows.kurtosis(unit) * change**2
    distance = jnp.sum(add_diagonal(gram, -1) ** 2) + (p - len(gram))
    excess = kurtosis - (distance + p)
    noise = jnp.where(excess > 16 * machine_eps(gram) * kurtosis, excess, 0)
    return noise_fraction(rows.concentration * (noise if f is None else f.mean * noise), distance)


def _corpcor(x: Array | RunningState, w: Array | None, dependence: Dependence) -> Array:
    if isinstance(x, RunningState):
        return running_fit(x, dependence=dependence).lam
    return estimate_lambda(x, w=w, dependence=dependence)


def _given_target(target: Array, p: int) -> Array:
    check_shape("target", target, (p,), (p, p))
    require_finite("target", target)
    if target.ndim == 1:
        require(target > 0, "target must hold positive variances. Add a small one to each.")
        return target
    target = require_symmetric("target", target)
    require(is_definite(target), "target is singular or indefinite. Add a little to its diagonal.")
    return target


def _in_units_of(target: Array, data: Standardized) -> Standardized:
    """The data in which the target is I."""
    if target.ndim < 2:
        return rescaled(data, divide(data.sd, jnp.sqrt(target)))
    z = lax.linalg.triangular_solve(
        jnp.linalg.cholesky(target), data.centered, lower=True, transpose_a=True
    )
    return data._replace(z=z, columns=lambda at, size: lax.dynamic_slice_in_dim(z, at, size, 1))


def _sample_cov(scatter: Scatter) -> Array:
    if scatter.rows is None or len(scatter.rows[0]) >= len(scatter.var):
        return scatter.gram()
    return own_products((scatter.rows[0] * scatter.rows[1][:, None]).T)


def _covariance(scatter: Scatter, weight: Array, share: Array, eps: Array) -> Covariance:
    """weight·S + share + eps·I, where ``share`` is a matrix or a diagonal."""
    ones, summands = jnp.ones_like(scatter.var), None
    if scatter.rows is not None and share.ndim < 2:
        centered, row_scale = scatter.rows
        if len(centered) < len(ones):
            null = row_scale * (1 - scatter.concentration) ** 0.5
            return factorized(*diagonal_plus(share + eps, weight, centered, row_scale, null))
        summands = scatter.anew, weight, (share + eps) * ones
    s = weight * _sample_cov(scatter)
    core, diagonal = (s + share, eps) if share.ndim == 2 else (s, share + eps)
    parts = factorized(ones, Dense(diagonal * ones, add_diagonal(core, diagonal)), summands)
    if summands is None:
        caution_if_lost(parts)
    return parts


def _checked(g: Gaussian, eps: Array) -> Gaussian:
    # XLA folds a `where` on a constant eps, and so saves a whitening layer these checks.
    regular, limits = jnp.isfinite(g.parts.logdet), jnp.finfo(g.var.dtype)
    require(
        jnp.where(eps > 0, True, regular),
        "The covariance is singular: lam is 0 with too few rows, a column is constant under "
        "target='diagonal' or distance, or all are. Pass eps, such as 1e-5, or another lam or "
        "target.",
    )
    in_range = jnp.where(eps > 0, True, jnp.all(g.var > float(limits.tiny / limits.eps)))
    require(in_range, "A variance is below the dtype's range. Rescale the data.")
    require_each(regular, "eps is too small for data of this size. Raise it, or rescale them.")
    return g


@axes(target="p pp", distance="pp")
@compiled_with(fits_rows=True)
def gaussian_fit(
    x: Sample | RunningState,
    *,
    target: Number | str = "learned",
    lam: Number | str | None = None,
    w: Weights | None = None,
    eps: Number = 0,
    dependence: Grouping | str | None = None,
    distance: Number | None = None,
    hold: bool = False,
) -> Gaussian:
    """Fit a Gaussian with a shrunk covariance, for densities, distances and whitening in a model.

    With S the unbiased weighted covariance and T the target, the covariance is::

        Σ = (1 - λ) S + λ T + eps·I

    It is factorised once. When p > n no p x p matrix is built, unless T or ``distance`` is one.
    Such a fit spans its rows, but they cannot be read from it. Unless the target is ``"diagonal"``,
    the result depends on the units of the columns.

    Args:
        x: Complete data of shape (n, p). It may be a :class:`RunningState` instead, unless λ or T
            is to be found by likelihood.
        target: The matrix T.

            - ``"learned"`` is a diagonal that is found together with λ. Use it for a density.
            - ``"identity"`` is the mean variance times I. Use it for distances between features
              that share a unit.
            - ``"diagonal"`` is the diagonal of S. Use it for a whitening layer.
            - You may also give p positive variances, or a positive definite (p, p) matrix, such
              as a group's mean covariance.
        lam: The intensity λ, which cannot be given with the learned target. It is a number, which
            is clipped to [0, 1], or ``"likelihood"`` for the best held-out likelihood. The default
            is Ledoit and Wolf's estimate for ``"identity"``, corpcor's for ``"diagonal"``, and
            ``"likelihood"`` for a given target. An estimate needs three rows, and ignores ``eps``.
        w: As in :func:`shrinkage_fit`.
        eps: A variance that is added to every column's. Above 0, values and gradients stay finite
            as columns become constant. With ``lam=0`` it gives the plain ridge.
        dependence: As in :func:`shrinkage_fit`. It raises an estimated λ. Without it a likelihood
            still allows for repeated rows, and for order in time where it finds any.
        distance: The distances between the variables, of shape (p, p), as between the points of a
            grid. Each covariance is then shrunk by a λ that grows with the distance, and the
            variances are kept. The result's ``lam`` is the mean over the pairs.
        hold: Whether derivatives take an estimated λ, and the shape of a learned T, for constants.
            Pass True to train a model through the fit, since it could learn to move them.

    Returns:
        A :class:`Gaussian` with the mean of the rows.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (30, 1000))
        >>> g = jc.gaussian_fit(x[:20])
        >>> g.log_prob(x[20:]).shape, g.sample(jax.random.key(1), 3).shape
        ((10,), (3, 1000))
    """
    kind = choose("A named target", target, _NAMED) if isinstance(target, str) else "given"
    if distance is not None and (kind not in ("learned", "diagonal") or lam is not None):
        raise ValueError(
            "distance finds its own λ, and shrinks to the diagonal. Omit target and lam."
        )
    if kind == "learned" and lam is not None:
        raise ValueError(
            "target='learned', the default, finds lam by itself. Omit lam, or pass "
            "target='identity' or 'diagonal'."
        )
    lam = intensity_option(lam)
    given_eps(eps)  # as it came, it has a derivative at 0 too
    by_likelihood = isinstance(lam, str) or (lam is None and kind in ("learned", "given"))
    min_rows = 2 if isinstance(lam, Array) else 3
    if not isinstance(x, RunningState):
        if w is not None:
            w, target, lam, eps = held_unless(has_rows(w, min_rows), (w, target, lam, eps))
        rows = of_rows(x, w, min_rows)
    elif by_likelihood or distance is not None:
        raise ValueError(
            "A likelihood needs the rows themselves, as distance does, and x is a RunningState. "
            "Pass target='identity' or 'diagonal', or your own target with a number for lam."
        )
    elif w is not None:
        raise ValueError("A RunningState has its weights already. Pass w to running_update.")
    else:
        x, target, lam, eps = held_unless(holds_rows(x, min_rows), (x, target, lam, eps))
        rows = of_state(x, min_rows)

    def held(tree: Any) -> Any:
        return (
            jax.tree.map(lambda v: v if isinstance(v, str) else lax.stop_gradient(v), tree)
            if hold
            else tree
        )

    frozen, w, dependence = held((x, w, dependence))
    if not is_found(dependence):
        f = given_factors(dependence, len(rows.var))
    elif isinstance(x, RunningState):
        raise ValueError(NEEDS_ROWS)
    else:
        f = factors_of(standardize(frozen, w), dependence)

    mean_var = jnp.sum(diagonal_of(rows.gram()) if kind == "identity" else rows.var) / len(rows.var)
    require(jnp.isfinite(mean_var), "A variance is beyond the dtype's range. Rescale the data.")
    if distance is not None:
        kept = taper(standardize(frozen, w), distance, f)
        intensity = jnp.sum(1 - kept) / max(kept.size - len(kept), 1)
        cov, var = add_diagonal(kept * _sample_cov(rows), eps), rows.var + eps
        parts = factorized(jnp.ones_like(var), Dense(LEAST_SHARE / 2 * rows.var + eps, cov))
        return _checked(Gaussian(rows.mean, var, intensity, parts), eps)
    if kind == "learned":
        intensity, shape = learned_target(standardize(frozen, w), f)
        share = shape * divide(mean_var, lax.stop_gradient(mean_var)) if hold else shape
    else:
        named = {"identity": mean_var, "diagonal": rows.var}
        t = named[target] if isinstance(target, str) else _given_target(target, len(rows.var))
        if isinstance(lam, Array):
            intensity = lam
        elif by_likelihood:
            data = _in_units_of(held(t), standardize(frozen, w))
            intensity = likelihood_intensity(data, small_gram(data).matrix, f)
        else:
            found = (
                _ledoit_wolf(rows, mean_var, f)
                if kind == "identity"
                else _corpcor(frozen, w, dependence)
            )
            # Two points, however often repeated, seem to have no noise.
            intensity = held(jnp.where(found > 0, found, _NO_NOISE))
        share = intensity * t

    parts = _covariance(rows, 1 - intensity, share, eps)
    var = (1 - intensity) * rows.var + (diagonal_of(share) if share.ndim == 2 else share) + eps
    return _checked(Gaussian(rows.mean, var, intensity, parts), eps)
