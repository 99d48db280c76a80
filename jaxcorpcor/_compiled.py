"""The decorator behind every public function, and its one mechanism for bad values.

A function marks its arguments with the annotations below and states what it needs of their
values with :func:`require`. :func:`compiled` converts the arguments, compiles the function, and
acts on a failed requirement: an exception when the arguments are concrete, and a result full of
NaN under a JAX transformation, where nothing can be raised.
"""

import functools
import inspect
from collections import OrderedDict
from collections.abc import Callable
from contextvars import ContextVar
from typing import Annotated, Any, ParamSpec, TypeAlias, TypeVar, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._host import staged
from ._inputs import check_matrix, default_float, float_type, is_traced, to_array, warn_if_narrowed
from ._numerics import symmetrize

P = ParamSpec("P")
T = TypeVar("T")

Sample: TypeAlias = Annotated[Any, "sample"]
"""Array-like observations. They set the dtype, and are checked for visible narrowing."""
Data: TypeAlias = Annotated[Any, "data"]
"""Any other array-like that sets the dtype."""
Number: TypeAlias = Annotated[Any, "number"]
"""A number or an array of them, traced and cast to the dtype of the data."""

# Far above what rounding leaves in a computed inverse, far below a wrong matrix.
_ASYMMETRY = 1e-3

# The requirements met so far by the function being traced, keyed by their error message.
_requirements: ContextVar[OrderedDict[str, Array] | None] = ContextVar("requirements", default=None)


def require(condition: Array, message: str) -> None:
    """State that ``condition`` must be true everywhere.

    Call it from the body of a compiled function, not from inside a loop, branch or ``vmap``.
    """
    requirements = _requirements.get()
    assert requirements is not None, "require() belongs inside a compiled function"
    requirements[message] = jnp.all(condition) & requirements.get(message, True)


def require_finite(name: str, value: Array) -> None:
    """Neither NaN nor infinity."""
    require(jnp.isfinite(value), f"{name} contains NaN or infinity. Pass finite values only.")


def require_no_infinity(name: str, value: Array) -> None:
    """NaN is allowed, as a missing value."""
    require(
        ~jnp.isinf(value),
        f"{name} contains infinity (the logarithm of 0?). Replace it, with NaN if it is missing.",
    )


def is_symmetric(m: Array) -> Array:
    """Whether a square matrix is symmetric but for rounding, its missing entries included."""
    size = jnp.max(jnp.where(jnp.isfinite(m), jnp.abs(m), 0))
    return jnp.all(~(jnp.abs(m - m.T) > _ASYMMETRY * size) & (jnp.isnan(m) == jnp.isnan(m.T)))


def require_symmetric(name: str, m: Array) -> Array:
    """The symmetric part of a square matrix that is symmetric but for rounding."""
    check_matrix(name, m)
    require(
        is_symmetric(m), f"{name} is not symmetric. If you mean it, pass ({name} + {name}.T) / 2."
    )
    return symmetrize(m)


def _within(requirements: Any, fn: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    token = _requirements.set(requirements)
    try:
        return fn(*args, **kwargs)
    finally:
        _requirements.reset(token)


def isolated(fn: Callable[..., T]) -> Callable[..., T]:
    """Let ``fn`` call public functions inside a loop or ``vmap``; bad values give NaN there."""
    return lambda *args, **kwargs: _within(None, fn, *args, **kwargs)


def _spoil(ok: Array, leaf: Array) -> Array:
    if leaf.dtype == bool:
        return leaf & ok
    if jnp.issubdtype(leaf.dtype, jnp.integer):
        return jnp.where(ok, leaf, -1)
    # A product, not a selection, so that the gradient is NaN too rather than a plausible 0.
    return leaf * jnp.where(ok, 1, jnp.nan).astype(leaf.dtype)


def _role(annotation: Any) -> str | None:
    for candidate in (annotation, *get_args(annotation)):
        if candidate in (Sample, Data, Number):
            return str(candidate.__metadata__[0])
    return None


def _is_static(name: str, value: Any, parameter: inspect.Parameter, role: str | None) -> bool:
    if parameter.annotation is bool and not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False (static under jit), not {value!r}.")
    if role is None:
        return isinstance(value, str | int | np.integer | np.bool_ | None) or callable(value)
    if isinstance(value, str):
        return len(get_args(parameter.annotation)) > 1 and str in get_args(parameter.annotation)
    if value is None and parameter.default is not None:
        raise TypeError(f"{name} must be numeric, not None.")
    return value is None


def compiled(fn: Callable[P, T]) -> Callable[P, T]:
    """Make ``fn`` a public function: array-likes accepted, compiled, bad values caught.

    Arguments annotated ``Sample``, ``Data`` or ``Number`` reach ``fn`` as arrays of one float
    dtype. Strings, flags, counts, callables and None are static; the rest are traced pytrees.
    Called from another compiled function, ``fn`` is inlined and its requirements join the
    caller's.
    """
    signature = inspect.signature(fn)
    roles = {name: _role(p.annotation) for name, p in signature.parameters.items()}

    def body(traced: dict[str, Any], static: tuple[tuple[str, Any], ...]) -> T:
        data = [v for k, v in traced.items() if roles[k] in ("sample", "data")]
        data += [v for v in jax.tree.leaves(traced.get("self")) if v.dtype.kind == "f"]
        dtype = np.result_type(*(float_type(v.dtype) for v in data)) if data else default_float()
        arguments = {k: jnp.asarray(v, dtype) if roles[k] else v for k, v in traced.items()}
        call: Callable[..., T] = fn
        return call(**arguments, **dict(static))

    def checked(traced: dict[str, Any], static: Any) -> tuple[T, Any, Any]:
        requirements: OrderedDict[str, Array] = OrderedDict()
        result = _within(requirements, body, traced, static)
        if not requirements:
            return result, None, None
        met = jnp.stack(list(requirements.values()))
        result = jax.tree.map(functools.partial(_spoil, met.all()), result)
        # The messages leave the compiled function as the keys of a pytree with no leaves.
        return result, met, OrderedDict.fromkeys(requirements)

    checked.__name__ = fn.__name__
    jitted = jax.jit(checked, static_argnums=1)

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            bound = signature.bind(*args, **kwargs)
        except TypeError as error:
            raise TypeError(f"{fn.__name__}(): {error}. Options are keyword-only.") from None
        bound.apply_defaults()
        traced, static = {}, []
        for name, value in bound.arguments.items():
            if _is_static(name, value, signature.parameters[name], roles[name]):
                static.append((name, value))
                continue
            traced[name] = to_array(name, value) if roles[name] else value
            if roles[name] == "sample":
                warn_if_narrowed(name, traced[name])
        if _requirements.get() is not None:
            return body(traced, tuple(static))
        result, met, messages = jitted({k: staged(v) for k, v in traced.items()}, tuple(static))
        if messages and not is_traced((traced, met)):
            for message, ok in zip(messages, np.asarray(met), strict=True):
                if not ok:
                    raise ValueError(message)
        return result

    return call
