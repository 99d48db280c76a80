"""What the solvers share, whose derivative is that of their solution and not of their steps."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array


class Solution(NamedTuple):
    """What a solver found, and how it fared."""

    value: Array
    converged: Array
    steps: Array

    def with_tangent(self, tangent: Array) -> tuple["Solution", "Solution"]:
        """The solution and the tangent of its value, as a ``custom_jvp`` rule returns them."""
        zeros = jax.custom_derivatives.zero_from_primal((self.converged, self.steps))
        return self, Solution(tangent, *zeros)


@jax.custom_jvp
def first_order_only(value: Any, depends_on: Any) -> Any:
    """``value``, marked inside a derivative rule that must not be differentiated again."""
    return value


@first_order_only.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "This function has no derivative of so high an order. Solvers have first derivatives, "
        "real powers second, and inverses and densities any; see docs/derivatives.md."
    )


def with_derivative_of(plain: Callable[..., Array]) -> Callable[[Callable], Callable[..., Array]]:
    """For a quicker way to the value of ``plain``. The first argument of both is static."""

    def decorate(quick: Callable[..., Array]) -> Callable[..., Array]:
        own = jax.custom_jvp(quick, nondiff_argnums=(0,))

        @own.defjvp
        def _(first: Any, at: Any, change: Any) -> tuple[Array, Array]:
            return own(first, *at), jax.jvp(functools.partial(plain, first), at, change)[1]

        return own

    return decorate
