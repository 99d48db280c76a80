"""A covariance in either form, with its units and its factorisation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.control import rarely
from .._core.device.reductions import every, total
from .._core.numerics import diagonal_of
from .._core.requirements import caution
from .._core.selective import only_where
from .._linalg.gram import CONDITION, as_factor, refined_factor
from .dense import Dense
from .factor import Cholesky, Factor, cholesky, is_definite, rounding
from .low_rank import Form


class Covariance(NamedTuple):
    """Σ = diag(scale) C diag(scale) for the form C.

    Attributes:
        factor: Of the form's lifted core.
        ridge: The fraction by which that needed its diagonal raised; almost always 0.
        core_logdet: The part of ``logdet`` that is no sum over the variables.
        logdet: Of Σ. It is NaN if Σ is not positive definite.
    """

    scale: Array
    form: Form
    factor: Factor
    ridge: Array
    core_logdet: Array
    logdet: Array

    def scaled(self, rows: Array) -> Array:
        """In the units of the form."""
        return rows * (1 / self.scale)[None, :]


def with_logdet(
    scale: Array, form: Form, factor: Factor, ridge: Array, logdet: Array
) -> Covariance:
    """For the core's part of it."""
    whole = logdet + total(2 * jnp.log(scale) + jnp.log(form.outside_core()))
    return Covariance(scale, form, factor, ridge, logdet, whole)


def factorized(scale: Array, form: Form, summands: tuple | None = None) -> Covariance:
    """Factorise one covariance.

    A diagonal part makes the matrix positive definite even where it is lost in the rounding of
    the rest. The core then gets as much on its diagonal as a factorisation needs. But given the
    ``summands`` of a dense form w·AᵀA + diag(d), the factor keeps what the core lost. They are a
    ``Partial`` that gives A, then w and d.
    """
    (core, surplus), frozen = form.lifted(), lax.stop_gradient(form)
    lost = rarely(
        frozen.least_eigenvalue() < rounding(core) / 2,
        lambda _: ~is_definite(core),
        jnp.array(False),
    )
    ridge = jnp.where(every(frozen.diagonal > 0), rounding(core), jnp.nan).astype(core.dtype)
    ridge = jnp.where(lost, ridge, 0)
    if summands is None or not isinstance(form, Dense):
        upper = cholesky(core, ridge).T
    else:
        upper = cholesky(frozen.core, ridge).T
        rough = jnp.any(CONDITION * diagonal_of(upper) ** 2 < diagonal_of(core))
        upper = as_factor(core, only_where(rough, refined_factor, (upper, *summands), upper).T).T
    logdet = 2 * total(jnp.log(diagonal_of(upper))) - surplus
    return with_logdet(scale, form, Cholesky(upper), ridge, logdet)


def caution_if_lost(parts: Covariance) -> None:
    caution(
        parts.ridge > 0,
        "The diagonal part of the covariance is lost in the rounding of the rest, so its weakest "
        "directions have more variance than they should. Raise lam or eps, or use float64.",
    )
