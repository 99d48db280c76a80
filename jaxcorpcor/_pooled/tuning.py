"""The weights of the prior's parts, by Gauss-Newton steps on the errors in held-out rows.

With a and b the correlations in the two halves of a fold, the estimate should be near their mean,
and its variance near (estimate - a)(estimate - b), whatever the distribution of the data.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.numerics import add_diagonal, divide, mm
from .._linalg.inverse import spd_inverse
from .._linalg.triangle import unpack
from .evidence import Pairs, weigh
from .pool import USUAL_PARTS, Parts, Pool
from .posterior import Place, place, posterior_mean, posterior_variance

_UPPER_LIMITS = np.array([1, 1, 3, 1, 30, 30, 100, 0.1, 2, 30, 100])
# The pull of the usual weights, on the log scale. It decides only where the data do not.
_RIDGE = 10.0
# No pair counts for more than one whose held-out correlation has this variance.
_SLACK = 0.01
_MOST_SURPRISE = 20  # in variances: the most that one dataset's level can count for


class Case(NamedTuple):
    """A dataset with one fold held out, and the target that the other datasets give it."""

    train: Pairs
    held: Pairs
    target: Array
    target_var: Array


def _precision(w: Array, variance: Array) -> Array:
    return w / (1 + w * (_SLACK + lax.stop_gradient(variance)))


def _place_errors(case: Case, held: Pairs, own: Place) -> Array:
    """The held-out rows are to repeat the spread, and to differ in level by its noise."""
    (r, w), target = case.train, case.target
    expected = lax.stop_gradient(own.level) * target
    scale = jnp.sqrt(_precision(w, own.spread) * _precision(held.w, own.spread))
    spread = ((r - expected) * (held.r - expected) - own.spread - case.target_var) * scale
    weight = scale**2 * target
    shift = divide(mm(weight, held.r - r), mm(weight, target))
    rows = divide(mm(weight * target, divide(w, held.w)), mm(weight, target))
    variance = own.level_var * (1 + rows)
    level = jnp.where(rows > 0, shift**2 - variance, 0) / lax.stop_gradient(
        variance + shift**2 / _MOST_SURPRISE
    )
    return jnp.append(spread, level / 2)


def normal_equations(case: Case, pool: Pool) -> tuple[Array, Array]:
    """JᵀJ and Jᵀe of one case's errors e, in the logarithms of the weights."""
    p = len(pool.target)
    target, target_sd = unpack(case.target, p, 1), unpack(jnp.sqrt(case.target_var), p, 0)
    evidence = weigh(case.train, case.target, case.target_var)
    (a, b), (wa, wb) = case.held
    held = Pairs(divide(wa * a + wb * b, wa + wb), wa + wb)

    def errors(log_parts: Array) -> tuple[Array, Array]:
        parts = jnp.exp(log_parts)
        trial = pool._replace(target=target, target_sd=target_sd, coefficients=parts)
        own = place(case.train.w, evidence, trial)
        # Each stage is fitted to its own errors, and is not bent to make a later one come true.
        fit = posterior_mean(case.train, lax.stop_gradient(own), trial)
        frozen = lax.stop_gradient(fit)
        variance = posterior_variance(frozen, case.train.w, p, Parts(*parts))
        missed = (held.r - fit.mean) * jnp.sqrt(_precision(held.w, variance))
        scale = jnp.sqrt(_precision(wa, variance) * _precision(wb, variance))
        misjudged = ((frozen.mean - a) * (frozen.mean - b) - variance) * scale
        stacked = jnp.concatenate([_place_errors(case, held, own), missed, misjudged])
        return stacked, stacked

    jacobian, values = jax.jacfwd(errors, has_aux=True)(jnp.log(pool.coefficients))
    curvature, gradient = mm(jacobian.T, jacobian), mm(values, jacobian)
    sound = jnp.isfinite(curvature).all() & jnp.isfinite(gradient).all()
    return jnp.where(sound, curvature, 0), jnp.where(sound, gradient, 0)


@jax.jit
def improve(parts: Array, equations: tuple[Array, Array], copies: float, length: Array) -> Array:
    """One step, from the equations of some cases that each stand for ``copies``."""
    curvature, gradient = (jnp.sum(term, axis=0) * copies for term in equations)
    current, usual = jnp.log(parts), jnp.log(jnp.asarray(USUAL_PARTS, parts.dtype))
    inverse, _ = spd_inverse(add_diagonal(curvature, _RIDGE))
    step = -mm(inverse, gradient + _RIDGE * (current - usual))
    # A weight that is held at its limit must not shorten the steps of the others.
    step = jnp.minimum(step, jnp.log(jnp.asarray(_UPPER_LIMITS, parts.dtype)) - current)
    return jnp.exp(current + length * step / jnp.maximum(jnp.max(jnp.abs(step)), 1))
