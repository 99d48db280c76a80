"""One dataset's correlations under the pool's prior: it is null, sparse or dense."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp, ndtr

from .._core.numerics import clip, mm, once
from .dense import Posterior, dense_posterior
from .evidence import OUTLIER_VARIANCE, Pairs, weigh, widened
from .pool import SHARES, Pool, Target

_EXACT = 1e-12  # the least variance, so that its root has a derivative


def _as_correlation(z: Posterior) -> tuple[Array, Array, Array]:
    """The mean and the variance of tanh(z), and the probability that it has the sign of that mean.

    The mean is that of the probit which tanh resembles.
    """
    sd = jnp.sqrt(z.var)
    mean = jnp.tanh(z.mean / jnp.sqrt(1 + jnp.pi / 2 * z.var))
    half_width = (jnp.tanh(z.mean + sd) - jnp.tanh(z.mean - sd)) / 2
    return mean, half_width**2, ndtr(jnp.abs(z.mean) / sd)


def posterior(pairs: Pairs, target: Target, pool: Pool) -> tuple[Array, Array, Array, Array]:
    """Each pair's mean, variance and local false sign rate; and whether they were reached."""
    p = len(pool.target)
    target = widened(target, pairs, p)
    evidence = weigh(pairs, target)
    of_shares, of_levels = jnp.split(jnp.log(pool.coefficients), [len(SHARES)])
    places = evidence.dense + of_levels[None, :]
    top = lax.stop_gradient(jnp.max(places, axis=1))
    places = once(jnp.exp(places - top[:, None]))
    mass = mm(places, jnp.ones_like(of_levels))
    spreads = top + jnp.log(mass * pool.spread_weights)
    kinds = jnp.append(evidence.sparse + of_shares, logsumexp(spreads))
    log_odds = jnp.log1p(-pool.null_mass) - jnp.log(pool.null_mass)
    present = jax.nn.sigmoid(logsumexp(kinds) + log_odds)
    # A call rests on the dataset's own evidence, however few in the pool are null.
    own = jnp.append(kinds[:-1], logsumexp(spreads - evidence.optimism))
    shown = jax.nn.sigmoid(logsumexp(own) + jnp.minimum(log_odds, 0))

    # Given some correlation, a pair is that of a dense dataset, an outlier among zeros, or 0.
    kinds, spreads, places = jax.nn.softmax(kinds), jax.nn.softmax(spreads), places / mass[:, None]
    dense, converged = dense_posterior(pairs, evidence, spreads, places, target, p)
    outlier_var = OUTLIER_VARIANCE / (1 + OUTLIER_VARIANCE * pairs.w)
    outlier = Posterior(outlier_var * pairs.w * pairs.z, outlier_var, jnp.ones_like(pairs.z))
    both = jax.tree.map(lambda *v: jnp.stack(v), dense, outlier)
    means, variances, signed = _as_correlation(both)
    chances = jnp.stack([jnp.full_like(pairs.z, kinds[-1]), mm(kinds[:-1], evidence.nonzero)])
    mean = once(present * jnp.sum(chances * means, axis=0))
    variance = present * jnp.sum(chances * (variances + (means - mean[None]) ** 2), axis=0)
    variance = variance + clip(1 - present * jnp.sum(chances, axis=0), 0, 1) * mean**2 + _EXACT
    agreeing = jnp.where(means * mean[None] > 0, signed, 1 - signed)
    lfsr = clip(1 - shown * jnp.sum(chances * both.nonzero * agreeing, axis=0), 0, 1)
    return mean, variance, lfsr, converged
