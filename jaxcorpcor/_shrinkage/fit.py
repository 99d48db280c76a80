"""From data to a shrinkage fit."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._core import limits
from .._core.compiled import Grouping, Number, Sample, Weights, compiled_with
from .._core.device.reductions import count, every
from .._core.inputs import choose
from .._core.requirements import held_unless, require
from .._sample.dependence import Dependence, Factors, factors
from .._sample.moments import Standardized, given_eps, has_rows, standardize
from .em.fit import fit_incomplete
from .forms import tall_form, wide_form
from .intensity import (
    Estimates,
    Gram,
    correlation_intensity,
    given_intensity,
    is_wide,
    median_sd,
    row_scale,
    small_gram,
    usable_intensity,
    variance_intensity,
    variance_noise,
)
from .likelihood import likelihood_intensity
from .result import ShrinkageFit


def intensity_option(lam: Array | str | None) -> Array | str | None:
    """Check ``lam``: a number, which is clipped, or how to estimate one."""
    if isinstance(lam, str) and lam != "likelihood":
        raise ValueError(f"lam must be a number in [0, 1], None or 'likelihood', not {lam!r}.")
    return lam if lam is None or isinstance(lam, str) else given_intensity("lam", lam)


def check_automatic(lam_var: str) -> None:
    """The one word that ``lam_var`` may be."""
    if lam_var != "auto":
        raise ValueError(f"lam_var must be a number in [0, 1], None or 'auto', not {lam_var!r}.")


def chosen_intensities(
    x: Array,
    lam: Array | str | None,
    w: Array | None = None,
    rows: Array | None = None,
    leverage: Array | None = None,
) -> tuple[Array, Array]:
    """The λ that ``lam`` stands for in complete data, and the estimate of λ_var.

    The weights stand for so many ``rows``, if that is given. For ``leverage`` see
    ``likelihood_intensity``.
    """
    data = standardize(x, w, min_rows=3)
    factor = None if rows is None else 1 / ((data.h - 1) * (rows - 1))
    f = None if factor is None else Factors(factor, factor)
    # The likelihood leaves a row out together with its copies, so their number hardly matters.
    lam = _intensity(
        data,
        small_gram(data),
        intensity_option(lam),
        None,
        None if isinstance(lam, str) else f,
        leverage,
    )
    return lam, variance_intensity(data.sd, variance_noise(data, f), median_sd(data.sd))


def _intensity(
    data: Standardized,
    gram: Gram,
    lam: Array | str | None,
    eps: Array | None,
    f: Factors | None,
    leverage: Array | None = None,
) -> Array:
    if isinstance(lam, str):
        return likelihood_intensity(data, gram.matrix, f, leverage)
    return correlation_intensity(data, gram, f, eps) if lam is None else lam


def _fit_complete(
    data: Standardized, lam: Array | str | None, eps: Array | None, dependence: Dependence
) -> Estimates:
    gram = small_gram(data)
    f = factors(data, gram.matrix, dependence)
    lam = _intensity(data, gram, lam, eps, f)
    if eps is not None:
        unseen = count(data.w > 0) <= len(data.sd)
        lam = usable_intensity(lam, gram.matrix, eps, unseen, data.eps_share)
    wide = is_wide(data)
    return Estimates(
        lam=lam,
        form=wide_form(lam, gram.matrix, data, row_scale(data))
        if wide
        else tall_form(lam, gram.matrix),
        mean=data.mean,
        sd=data.sd,
        variance_noise=variance_noise(data, f),
        column_weight=None,
        converged=jnp.array(True),
        steps=jnp.int32(0),
        has_eps=~every(data.eps_share <= 0) if wide and data.eps_share is not None else None,
    )


def by_em(missing: Any = "error", **_: Any) -> bool:
    """EM factorises once a step, and BLAS's threads would spin through the rest: 40% of a fit."""
    return isinstance(missing, str) and missing == "em"


fitting = compiled_with(one_blas_thread=by_em)


@compiled_with(one_blas_thread=by_em, fits_rows=True)
def shrinkage_fit(
    x: Sample,
    *,
    lam: Number | str | None = None,
    lam_var: Number | str | None = "auto",
    w: Weights | None = None,
    missing: str = "error",
    eps: Number | None = None,
    dependence: Grouping | str | None = None,
) -> ShrinkageFit:
    """Fit corpcor's shrinkage estimator once, and read its matrices, solves and densities off it.

    Correlations are shrunk towards 0 (Schäfer and Strimmer 2005), and variances towards their
    median (Opgen-Rhein and Strimmer 2007)::

        R* = (1 - λ) R + λ I
        v* = (1 - λ_var) v + λ_var median(v)

    Derivatives flow through the estimated intensities, so a model that is trained through this fit
    can learn to move them, and collapse its features. Train through :func:`gaussian_fit` with
    ``hold=True`` instead.

    Args:
        x: Data of shape (n, p), with one observation per row. A constant column is uncorrelated
            with the rest.
        lam: The intensity λ. A number is clipped to [0, 1]. By default it is estimated as in
            corpcor, for the least error in the correlations. That is too little shrinkage for a
            density or an inverse, so for those pass ``"likelihood"``, which maximises the
            likelihood of held-out rows and needs complete data. Either estimate needs three rows.
        lam_var: The intensity λ_var of the variances, which None estimates. Unless it is 0,
            each variance depends on the units of the other columns. ``"auto"`` is corpcor's
            estimate, but 0 with ``missing="em"``, whose predictions then hold in any units.
        w: One non-negative weight per row; only their ratios matter. A row of weight 0 is ignored
            whatever it holds, which lets datasets of different lengths share a batch.
        missing: ``"error"`` refuses NaN. ``"em"`` treats it as missing at random and fits by
            penalised EM, for up to 1,000 columns. On complete data both give the same
            correlations.
        eps: A variance that is added to every column's, as in batch normalisation. Above 0, values
            and gradients stay finite as columns become constant, and λ is kept above rounding. It
            needs complete data. With more columns than rows it makes real powers, and so
            ``whiten``, many times slower.
        dependence: By default the rows are independent, as in corpcor. ``"auto"`` looks for order
            and repeats in them, and a vector of n labels adds groups of related rows. ``"serial"``
            says that they are in order of time, in which rows that are missing or have weight 0
            keep their place. A number f ≥ 1, or a (p, p) matrix of them, says that each correlation
            has f times the variance that independent rows would give it. Each raises the estimated
            intensities.

    Returns:
        A :class:`ShrinkageFit`.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (10, 1000))
        >>> fit = jc.shrinkage_fit(x)
        >>> fit.whiten(x).shape, fit.log_prob(x).shape
        ((10, 1000), (10,))
    """
    use_em = choose("missing", missing, ("error", "em")) == "em"
    lam, eps = intensity_option(lam), None if eps is None else given_eps(eps)
    if isinstance(lam_var, str):
        check_automatic(lam_var)
        lam_var = jnp.zeros((), x.dtype) if use_em else None
    min_rows = 2 if isinstance(lam, Array) and lam_var is not None else 3
    if w is not None:
        lam, lam_var, eps = held_unless(has_rows(w, min_rows), (lam, lam_var, eps))
    if use_em and x.ndim == 2 and x.shape[1] > limits.EM.columns:
        gaps = jnp.isnan(x).any(axis=1)
        require(
            ~gaps | (w == 0) if w is not None and w.shape == gaps.shape else ~gaps,
            limits.EM.message("EM", x.shape[1]),
        )
        use_em = False
    if not use_em:
        data = standardize(x, w, min_rows=min_rows, eps=eps)
        return from_estimates(_fit_complete(data, lam, eps, dependence), lam_var)
    if isinstance(lam, str):
        raise ValueError("lam='likelihood' needs complete data. Omit it, or missing='em'.")
    if eps is not None:
        require(eps == 0, "eps needs complete data. Omit it, or missing='em'.")
    return from_estimates(fit_incomplete(x, lam, w, min_rows, dependence), lam_var)


def from_estimates(e: Estimates, lam_var: Array | None) -> ShrinkageFit:
    """Shrink the variances."""
    var, median = e.sd**2, median_sd(e.sd, e.column_weight)
    if lam_var is None:
        lam_var = variance_intensity(e.sd, e.variance_noise, median, e.column_weight)
    else:
        lam_var = given_intensity("lam_var", lam_var)
    target = median.between(median.ends**2)
    weight = jnp.broadcast_to(lam_var, var.shape)
    shrunk = (1 - weight) * var + weight * target
    if e.column_weight is not None:
        # A column with fewer than two values has no variance of its own, and takes the target.
        shrunk = jnp.where(e.column_weight > 0, shrunk, target)
    return ShrinkageFit(
        e.lam, lam_var, e.mean, shrunk, e.converged, e.steps, var, e.form, e.has_eps
    )
