"""What a function needs of the values of its arguments, stated inside compiled code."""

import functools
from collections import OrderedDict
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .device.reductions import every
from .inputs import check_matrix
from .numerics import once, symmetrize, variable_sizes

T = TypeVar("T")

INFINITY = "contains infinity (the logarithm of 0?). Replace it, with NaN if it is missing."
# Far above what rounding leaves in a computed inverse, far below a wrong matrix.
_ASYMMETRY = 1e-3
# The requirements met so far by the function being traced, keyed by their error message.
collected: ContextVar[OrderedDict[str, Array] | None] = ContextVar("requirements", default=None)


class Local(str):
    """The message of a requirement whose failure leaves the result as it is."""


class Caution(Local):
    """The same, for a warning in place of an error."""


def require(condition: Array, message: str) -> None:
    """State that ``condition`` must be true everywhere.

    Call it from the body of a compiled function, not from inside a loop, branch or ``vmap``.
    """
    requirements = collected.get()
    assert requirements is not None, "require() belongs inside a compiled function"
    met = every(condition) if jnp.ndim(condition) else jnp.asarray(condition)
    requirements[message] = met & requirements[message] if message in requirements else met


def require_each(condition: Array, message: str) -> None:
    """The same, where the caller gives NaN to just those rows or members that fail."""
    require(condition, Local(message))


def caution(condition: Array, message: str) -> None:
    """Warn if ``condition`` is true anywhere. Under a transformation nothing can be said."""
    require(~condition, Caution(message))


def require_finite(name: str, value: Array) -> None:
    """Neither NaN nor infinity."""
    require(jnp.isfinite(value), f"{name} contains NaN or infinity. Pass finite values only.")


def require_no_infinity(name: str, value: Array) -> None:
    """NaN is allowed, as a missing value."""
    require(~jnp.isinf(value), f"{name} {INFINITY}")


def is_symmetric(m: Array) -> Array:
    """Whether a square matrix is symmetric but for rounding, its missing entries included."""
    root = jnp.sqrt(variable_sizes(m))
    apart = jnp.abs(m - m.T) > _ASYMMETRY * root[:, None] * root[None, :]
    return jnp.all(~apart & (jnp.isnan(m) == jnp.isnan(m.T)))


def require_symmetric(name: str, m: Array) -> Array:
    """The symmetric part of a square matrix that is symmetric but for rounding."""
    check_matrix(name, m)
    require(
        is_symmetric(m), f"{name} is not symmetric. If you mean it, pass ({name} + {name}.T) / 2."
    )
    return symmetrize(m)


def collecting(requirements: Any, fn: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    token = collected.set(requirements)
    try:
        return fn(*args, **kwargs)
    finally:
        collected.reset(token)


def isolated(fn: Callable[..., T]) -> Callable[..., T]:
    """Let ``fn`` call public functions inside a loop or ``vmap``; bad values give NaN there."""

    def call(*args: Any, **kwargs: Any) -> T:
        try:
            return collecting(None, fn, *args, **kwargs)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(
                "The function that you passed (the statistic or estimator) is compiled, so it "
                "cannot use NumPy, SciPy, pandas or a Python branch on its data. Write it with "
                "jax.numpy and jaxcorpcor."
            ) from error

    return call


def held_unless(ok: Array, tree: T) -> T:
    """``tree``, through which no derivative passes unless ``ok``.

    A model that has too few rows as yet is NaN. Where a loop leaves such a step out of its loss,
    the gradient of the other steps must not become NaN with it.
    """

    def held(leaf: Any) -> Any:
        real = isinstance(leaf, Array) and leaf.dtype.kind == "f"
        return jnp.where(ok, leaf, jax.lax.stop_gradient(leaf)) if real else leaf

    return jax.tree.map(held, tree)


def spoil(ok: Array, tree: T) -> T:
    """Unless ``ok``: NaN in every float, -1 in every integer and false in every flag."""
    # A product, not a selection, so that the gradient is NaN too rather than a plausible 0.
    factor = functools.cache(lambda dtype: once(jnp.where(ok, 1, jnp.nan).astype(dtype)))

    def spoiled(leaf: Array) -> Array:
        if leaf.dtype == bool:
            return leaf & ok
        if jnp.issubdtype(leaf.dtype, jnp.integer):
            return jnp.where(ok, leaf, -1)
        return leaf * factor(leaf.dtype)

    return jax.tree.map(spoiled, tree)
