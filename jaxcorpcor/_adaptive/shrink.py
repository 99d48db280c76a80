"""From a vector of correlations to their shrunk values: the part that all entry points share."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

from .._core.inputs import check_count, check_shape, choose
from .._core.numerics import clip as clip_values
from .._core.numerics import eps, mm
from .._core.requirements import require, require_finite
from .._core.results import public_result
from .._sample.bootstrap import check_clip, fisher_z
from .errors import exact_error, normal_error
from .families import DEFAULT_SCALES, FAMILIES, FINEST, PAPERS_FINEST, Prior, scales_for_rows
from .mode import estimate_mode
from .posterior import FitOptions, Scores, apply_prior, fit_prior

NORMAL = "normal"


@public_result
class CorShrinkVector(NamedTuple):
    """The result of :func:`corshrink_vector`.

    Attributes:
        cor: The estimates, which are tanh of ``z_mean``.
        prior: The fitted :class:`Prior`.
        z_mean: The posterior mean of z = atanh(correlation).
        z_sd: The posterior standard deviation of z.
        lfdr: The local false discovery rate: the probability that z is exactly the mode.
        lfsr: The local false sign rate: the probability of error in calling z above or below it.
        loglik: The log-likelihood of the informative values under the prior, without the penalty.
        converged: Whether every solver reached its tolerance.
        steps: The steps that the mixture solver took.
    """

    cor: Array
    prior: Prior
    z_mean: Array
    z_sd: Array
    lfdr: Array
    lfsr: Array
    loglik: Array
    converged: Array
    steps: Array


class Settings(NamedTuple):
    """Checked options. ``mode`` is None if it is to be estimated."""

    fit: FitOptions
    mode: Array | None
    null_count: Array
    clip: Array
    prior: Prior | None


def check_settings(
    prior: str | Prior,
    mode: Array | str,
    null_weight: Array,
    clip: Array,
    max_steps: int,
    *,
    triangle: bool,
    widened: bool,
    rows: int | None = None,
    prior_shape: tuple[int, ...] = (),
) -> Settings:
    """Check the options. With ``triangle`` each pair counts once, so the penalty is halved.

    ``widened`` says that the errors are our default ones, and ``rows`` the most behind one.
    """
    check_count("max_steps", max_steps, 1)
    check_clip(clip)
    check_shape("null_weight", null_weight, ())
    require(
        jnp.isfinite(null_weight) & (null_weight >= 1),
        "null_weight must be finite and at least 1, which is no penalty.",
    )
    family = prior.family if isinstance(prior, Prior) else choose("prior", prior, FAMILIES)
    if isinstance(mode, str):
        choose("mode, if not a number,", mode, ("estimate",))
        if isinstance(prior, Prior) or not FAMILIES[family].point_mass:
            raise ValueError("A fitted or nonparametric prior has no mode to estimate. Omit mode.")
    else:
        check_shape("mode", mode, ())
        require_finite("mode", mode)
    given = None
    if isinstance(prior, Prior):
        check_shape("prior.mode", prior.mode, prior_shape)
        given = jax.tree.map(lambda leaf: jnp.asarray(leaf, clip.dtype), prior)
        require((mode == 0) | (mode == given.mode), "A fitted prior has its own mode. Omit mode.")
        require(jnp.isfinite(given.weights), "prior holds NaN: it was fitted to bad values.")
    finest = FINEST if widened else PAPERS_FINEST
    scales = DEFAULT_SCALES if rows is None else scales_for_rows(rows, finest)
    return Settings(
        FitOptions(family, scales, finest, max_steps),
        None if isinstance(mode, str) else mode,
        (null_weight - 1) / (2 if triangle else 1),
        clip,
        given,
    )


def check_values(r: Array, n: Array | None, se: Array | str | None) -> None:
    """Check correlations and what is known of their precision."""
    if n is None and not isinstance(se, Array):
        raise ValueError("Pass n, the number of observations behind each correlation, or se.")
    require(
        ~(jnp.abs(r) > 1 + eps(r) ** 0.25),
        "r has values outside [-1, 1]. Pass correlations; cov2cor converts covariances.",
    )
    if n is not None:
        require(jnp.isfinite(n) & (n >= 0), "n must hold finite counts that are not negative.")
    check_errors(se)


def check_errors(se: Array | str | None, *words: str) -> None:
    """Standard errors are not negative, or are named by one of the ``words`` or by NORMAL."""
    if isinstance(se, str):
        choose("se, if not numbers,", se, (NORMAL, *words))
    elif se is not None:
        require(~(se < 0), "se has a negative entry. Use NaN or infinity for an unknown one.")


def shrink(
    r: Array, n: Array | None, se: Array | str | None, settings: Settings, among: int = 0
) -> CorShrinkVector:
    """Shrink a vector.

    If it is one ``among`` many that each get a prior, some of those priors fit noise. Its error
    rates then allow for its being wholly null, at odds of ``among`` to its length.
    """
    known = ~jnp.isnan(r) if n is None else ~jnp.isnan(r) & (n > 2)
    if not isinstance(se, Array):
        assert n is not None
        se = exact_error(r, n, settings.clip) if se is None else normal_error(n)
    exact = known & (se == 0)
    informative = known & jnp.isfinite(se) & (se > 0)
    r = jnp.where(known, r, 0)
    z = fisher_z(r, settings.clip)
    # With so vast an error the posterior is the prior; the lower limit keeps z²/s² in range.
    vast = eps(r) ** -1.5
    s = clip_values(jnp.where(informative, se, vast), eps(r), vast)
    scores = Scores(jnp.where(informative, z, 0), s, informative)

    if settings.prior is not None:
        fit = apply_prior(scores, settings.prior)
    elif settings.mode is not None:
        fit = fit_prior(scores, settings.mode, settings.null_count, settings.fit)
    else:
        mode, finished = estimate_mode(scores, settings.null_count, settings.fit)
        fit = fit_prior(scores, mode, settings.null_count, settings.fit)
        fit = fit._replace(converged=fit.converged & finished)

    post = fit.posterior
    if among:
        if_null = jnp.where(informative, norm.logpdf(z, fit.prior.mode, s), 0)
        null = jax.nn.sigmoid(
            mm(if_null - post.loglik, jnp.ones_like(z)) + math.log(among / len(z))
        )
        post = post._replace(lfdr=null + (1 - null) * post.lfdr, lfsr=null + (1 - null) * post.lfsr)
    at_mode = (z == fit.prior.mode).astype(z.dtype)
    return CorShrinkVector(
        cor=jnp.where(exact, r, jnp.tanh(post.z_mean)),
        prior=fit.prior,
        z_mean=jnp.where(exact, z, post.z_mean),
        z_sd=jnp.where(exact, 0, post.z_sd),
        lfdr=jnp.where(exact, at_mode, post.lfdr),
        lfsr=jnp.where(exact, at_mode, post.lfsr),
        loglik=mm(post.loglik, jnp.ones_like(z)),
        converged=fit.converged,
        steps=fit.steps,
    )
