"""The weights of the prior's parts, by Gauss-Newton steps on the errors in held-out rows.

With a and b the correlations in the two halves of a fold, the estimate should be near their mean,
and its variance near (estimate - a)(estimate - b), whatever the distribution of the data.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.numerics import add_diagonal, divide, mm, once
from .._linalg.inverse import spd_inverse
from .evidence import Pairs, weigh
from .pool import USUAL_PARTS, Parts, Pool
from .posterior import Fit, Place, place, posterior_mean, posterior_variance

T = TypeVar("T")

_OF_THE_MEAN = "own_level", "own_spread", "centre", "pilot", "wishart", "relative", "outliers"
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
    *sums, whole = mm(jnp.stack([held.r - r, target * divide(w, held.w), target]), weight)
    shift, rows = divide(jnp.stack(sums), whole)
    variance = own.level_var * (1 + rows)
    level = jnp.where(rows > 0, shift**2 - variance, 0) / lax.stop_gradient(
        variance + shift**2 / _MOST_SURPRISE
    )
    return jnp.append(spread, level / 2)


def _stage(
    errors: Callable[[Parts], tuple[Array, T]], parts: Parts, *names: str
) -> tuple[Array, T]:
    """[J e]ᵀ[J e] for the errors e and their derivatives in the logarithms of these parts.

    ``errors`` returns one more thing, which is passed on.
    """

    values = jnp.stack([getattr(parts, name) for name in names])

    def of_values(values: Array) -> tuple[Array, T]:
        return errors(parts._replace(**dict(zip(names, values, strict=True))))

    found, jacobian, more = jax.vmap(
        lambda direction: jax.jvp(of_values, (values,), (values * direction,), has_aux=True)
    )(np.eye(len(names), dtype=values.dtype))
    both = jnp.concatenate([once(jacobian), found[:1]])
    places = [*map(Parts._fields.index, names), len(parts)]
    spread = jnp.asarray(np.eye(len(parts) + 1)[places], both.dtype)
    return mm(mm(spread.T, mm(both, both.T)), spread), jax.tree.map(lambda v: v[0], more)


def normal_equations(case: Case, pool: Pool) -> Array:
    """JᵀJ of one case's errors e, bordered by Jᵀe, in the logarithms of the weights.

    Each stage is fitted to its own errors, and is not bent to make a later one come true.
    """
    p, parts = len(pool.target), Parts(*pool.coefficients)
    evidence = weigh(case.train, case.target, case.target_var)
    (a, b), (wa, wb) = case.held
    held = Pairs(divide(wa * a + wb * b, wa + wb), wa + wb)

    def trial(parts: Any) -> Pool:
        return pool._replace(
            target=case.target, target_sd=jnp.sqrt(case.target_var), coefficients=parts
        )

    def misplaced(parts: Parts) -> tuple[Array, Place]:
        own = place(case.train.w, evidence, trial(parts))
        return _place_errors(case, held, own), own

    of_place, own = _stage(misplaced, parts, "masked_spread", "level_noise")

    def missed(moved: Parts) -> tuple[Array, Fit]:
        fit = posterior_mean(case.train, own, trial(moved), p, rough=True)
        variance = posterior_variance(lax.stop_gradient(fit), case.train.w, p, parts)
        return (held.r - fit.mean) * jnp.sqrt(_precision(held.w, variance)), fit

    of_mean, fit = _stage(missed, parts, *_OF_THE_MEAN)

    def misjudged(parts: Parts) -> tuple[Array, None]:
        variance = posterior_variance(fit, case.train.w, p, parts)
        scale = jnp.sqrt(_precision(wa, variance) * _precision(wb, variance))
        return ((fit.mean - a) * (fit.mean - b) - variance) * scale, None

    equations = of_place + of_mean + _stage(misjudged, parts, "unexplained", "borrowed_noise")[0]
    return jnp.where(jnp.isfinite(equations).all(), equations, 0)


@jax.jit
def improve(parts: Array, equations: Array, copies: float, length: Array) -> Array:
    """One step, from the equations of some cases that each stand for ``copies``."""
    bordered = jnp.sum(equations, axis=0) * copies
    curvature, gradient = bordered[:-1, :-1], bordered[-1, :-1]
    current, usual = jnp.log(parts), jnp.log(jnp.asarray(USUAL_PARTS, parts.dtype))
    inverse, _ = spd_inverse(add_diagonal(curvature, _RIDGE))
    step = -mm(inverse, gradient + _RIDGE * (current - usual))
    # A weight that is held at its limit must not shorten the steps of the others.
    step = jnp.minimum(step, jnp.log(jnp.asarray(_UPPER_LIMITS, parts.dtype)) - current)
    return jnp.exp(current + length * step / jnp.maximum(jnp.max(jnp.abs(step)), 1))
