"""A factorisation K = LLᵀ of a form's core, and when rounding leaves it none."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.inputs import known_size
from .._core.numerics import diagonal_mask, eps, mm


def rounding(m: Array) -> float:
    """Relative to the diagonal, a few times the rounding in a Cholesky factorisation of ``m``."""
    return 8 * eps(m) * len(m) ** 0.5


def cholesky(m: Array, ridge: Any = 0) -> Array:
    """L, of the symmetric ``m`` with its diagonal raised by the fraction ``ridge``."""
    # Transposed, m lies as LAPACK wants it.
    raised = jnp.where(diagonal_mask(len(m)), m * (1 + ridge), m)
    return lax.linalg.cholesky(raised.T, symmetrize_input=False)


def is_definite(m: Array) -> Array:
    """Whether ``m`` is positive definite by more than rounding, in whatever units."""
    return cholesky(lax.stop_gradient(m), -rounding(m) / 2)[-1, -1] > 0


class Cholesky(NamedTuple):
    """Lᵀ, which lies in memory as LAPACK wants L. Vectors are rows, here as in the forms."""

    upper: Array

    def half_solve(self, rows: Array, *, second: bool = False) -> Array:
        """L⁻¹y, or the ``second`` half of a solve with K, L⁻ᵀy."""
        if known_size(rows) > 2 * self.upper.size:
            # Inverting L, unlike K, costs no digits, and a product is three times as fast.
            return InverseRoot(self.inverse_root()).half_solve(rows, second=second)
        return self._solve(rows.T, second).T

    def _solve(self, columns: Array, transposed: bool) -> Array:
        return lax.linalg.triangular_solve(
            self.upper.T, columns, left_side=True, lower=True, transpose_a=transposed
        )

    def inverse_root(self) -> Array:
        """L⁻¹."""
        return self._solve(jnp.eye(len(self.upper), dtype=self.upper.dtype), False)

    def root(self, core: Array) -> Array:
        """Rows whose outer products sum to K."""
        return self.upper


class InverseRoot(NamedTuple):
    """Any G with GᵀG = K⁺, which serves as L⁻¹ where K may be singular."""

    matrix: Array

    def half_solve(self, rows: Array, *, second: bool = False) -> Array:
        return mm(rows, self.matrix if second else self.matrix.T)

    def inverse_root(self) -> Array:
        return self.matrix

    def root(self, core: Array) -> Array:
        return mm(self.matrix, core)


Factor = Cholesky | InverseRoot
