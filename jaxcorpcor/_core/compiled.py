"""The decorator behind every public function, and its one mechanism for bad values.

A function marks its arguments with the annotations below and states what it needs of their
values with :func:`require`. :func:`compiled` converts the arguments, compiles the function, and
acts on a failed requirement: an exception when the arguments are concrete, and a result full of
NaN under a JAX transformation, where nothing can be raised.
"""

import contextlib
import enum
import functools
import inspect
import operator
import warnings
from collections import OrderedDict
from collections.abc import Callable
from typing import Annotated, Any, ParamSpec, TypeAlias, TypeVar, cast, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arguments import bind, check_key, warn_if_misaligned
from .axes import axes_of
from .device import backend
from .device.host import single_threaded_blas, staged
from .device.memory import check_call
from .fitted import Fitted, columns_of, matched
from .inputs import default_float, float_type, is_traced, numbered, to_array
from .narrowing import (
    check_narrowed,
    check_narrowed_beside,
    check_range,
    keeping_order,
    relative,
    without_offsets,
)
from .requirements import Caution, Local, collected, collecting, spoil
from .sharding import on_any_mesh, placed, varying, varying_axes

P = ParamSpec("P")
T = TypeVar("T")

Sample: TypeAlias = Annotated[Any, "sample"]
"""Array-like observations. They set the dtype, and are checked for visible narrowing."""
Ranked: TypeAlias = Annotated[Any, "ranked"]
"""Observations of which only the order matters."""
Data: TypeAlias = Annotated[Any, "data"]
"""Any other array-like that sets the dtype."""
Number: TypeAlias = Annotated[Any, "number"]
"""A number or an array of them, traced and cast to the dtype of the data."""
Weights: TypeAlias = Annotated[Any, "weights"]
"""The same, where only their ratios matter."""
Grouping: TypeAlias = Annotated[Any, "grouping"]
"""Numbers, but a vector holds labels of any kind, which are numbered."""
Key: TypeAlias = Annotated[Array, "key"]
"""One random key."""


class Use(enum.Enum):
    """What a call uses of its samples, and so what narrowing them to float32 must keep."""

    VALUES = enum.auto()
    SPREAD = enum.auto()  # Offsets change nothing but a ``mean`` in the result.
    ORDER = enum.auto()


def _role(annotation: Any) -> str | None:
    for candidate in (annotation, *get_args(annotation)):
        if candidate in (Sample, Ranked, Data, Number, Weights, Grouping):
            return str(candidate.__metadata__[0])
    return None


def _records(annotation: Any) -> tuple[type, ...]:
    """The named tuples of arrays that an argument may be in place of one array."""
    return tuple(kind for kind in get_args(annotation) if hasattr(kind, "_fields"))


def _field(name: str, value: Any) -> Any:
    return value if isinstance(value, Array | np.ndarray | np.generic) else to_array(name, value)


def _is_static(name: str, value: Any, parameter: inspect.Parameter, role: str | None) -> bool:
    if parameter.annotation is bool and not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False (static under jit), not {value!r}.")
    if role is None:
        if type(value) is tuple and all(isinstance(item, str | int | np.integer) for item in value):
            return True
        return isinstance(value, str | int | np.integer | np.bool_ | None) or callable(value)
    if isinstance(value, str):
        return len(get_args(parameter.annotation)) > 1 and str in get_args(parameter.annotation)
    if (
        value is None
        and parameter.default is not None
        and type(None) not in get_args(parameter.annotation)
    ):
        raise TypeError(f"{name} must be numeric, not None.")
    return value is None


def _converted(name: str, value: Any, role: str, use: Use, model: Any) -> tuple[Any, Any]:
    """An array-like as an array that narrowing will not harm, and any offset that was taken out."""
    array = numbered(name, value) if role == "grouping" else to_array(name, value)
    if role == "ranked" or (role == "sample" and use is Use.ORDER):
        return keeping_order(array), None
    if role == "sample" and model is not None:
        check_narrowed_beside(name, array, model, _least_sd)
    elif role == "sample" and use is Use.SPREAD:
        return without_offsets(name, array)
    elif role == "sample":
        check_narrowed(name, array)
    elif role == "data":
        check_range(name, array)
    return relative(array) if role == "weights" else array, None


def _least_sd(model: Any) -> np.ndarray:
    return np.sqrt(np.fmin.reduce(np.reshape(np.asarray(model.var), (-1, model.var.shape[-1]))))


def _with_offset(result: Any, offset: np.ndarray | None) -> Any:
    if offset is not None and isinstance(result, Fitted):
        return result._with(mean=result.mean + offset)
    has_mean = offset is not None and "mean" in getattr(result, "_fields", ())
    return result._replace(mean=result.mean + offset) if has_mean else result


class _Shown(str):
    def __repr__(self) -> str:
        return str(self)


def _readable(parameter: inspect.Parameter) -> inspect.Parameter:
    """For ``help``, with ArrayLike in place of a role."""
    if parameter.annotation == Key:
        return parameter.replace(annotation=Array)
    if not _role(parameter.annotation):
        return parameter
    others = {str: " | str", type(None): " | None"}
    words = [text for kind, text in others.items() if kind in get_args(parameter.annotation)]
    words += [f" | {kind.__name__}" for kind in _records(parameter.annotation)]
    return parameter.replace(annotation=_Shown("".join(["ArrayLike", *words])))


def compiled(
    fn: Callable[P, T],
    *,
    quickly: bool = False,
    autotuned: bool = False,
    like: str = "",
    collective: bool = False,
    uses: Callable[..., Use] = lambda **_: Use.SPREAD,
    shared_axis: int = 0,
    checks: Callable[..., None] = lambda **_: None,
    one_blas_thread: Callable[..., bool] = lambda **_: False,
    fits_rows: bool = False,
) -> Callable[P, T]:
    """Make ``fn`` a public function: array-likes accepted, compiled, bad values caught.

    Arguments annotated ``Sample``, ``Data`` or ``Number`` reach ``fn`` as arrays of one float
    dtype. Strings, counts, tuples of either, flags, callables and None are static; the rest are
    traced pytrees. Called from another compiled function, ``fn`` is inlined and its requirements
    join the caller's.

    Args:
        quickly: Its first call costs as much as hundreds of later ones, so compile it plainly.
        autotuned: On a GPU it is faster for the compiler's trying of several kernels.
        like: The argument whose leading axes its results have, and whose sharding they keep.
        collective: It pools over ``shard_map``'s devices itself, and may return the same on all.
        uses: From its arguments by name, what it uses of its samples.
        shared_axis: The axis along which later arguments line up with the first.
        checks: Looks at its arguments, by name, as they were given.
        one_blas_thread: From its arguments by name, whether BLAS's other threads would only spin.
        fits_rows: It gives a model that is made of the rows; see ``Fitted``.
    """
    signature = inspect.signature(fn)
    roles = {name: _role(p.annotation) for name, p in signature.parameters.items()}
    records = {name: _records(p.annotation) for name, p in signature.parameters.items()}

    def body(traced: dict[str, Any], static: tuple[tuple[str, Any], ...]) -> T:
        arrays = {k: v for k, v in traced.items() if roles[k] and not isinstance(v, records[k])}
        data = [v for k, v in arrays.items() if roles[k] not in ("number", "weights", "grouping")]
        whole = [v for k, v in traced.items() if k == "self" or (roles[k] and k not in arrays)]
        data += [v for v in jax.tree.leaves(whole) if v.dtype.kind == "f"]
        dtype = np.result_type(*(float_type(v.dtype) for v in data)) if data else default_float()
        arguments = traced | {k: jnp.asarray(v, dtype) for k, v in arrays.items()}
        call: Callable[..., T] = fn
        return call(**arguments, **dict(static))

    def checked(static: Any, traced: dict[str, Any]) -> tuple[T, Any, Any]:
        if not collective:
            # Cast here, a shared argument has its gradient summed once, outside any branch.
            traced = varying(traced, varying_axes(traced))
        requirements: OrderedDict[str, Array] = OrderedDict()
        result = collecting(requirements, body, traced, static)
        if not requirements:
            return result, None, None
        met = jnp.stack(list(requirements.values()))
        if fatal := [ok for message, ok in requirements.items() if not isinstance(message, Local)]:
            result = spoil(functools.reduce(operator.and_, fatal), result)
        # The messages leave the compiled function as the keys of a pytree with no leaves.
        return result, met, OrderedDict.fromkeys(requirements)

    def sharded(traced: dict[str, Any], static: Any) -> tuple[T, Any, Any]:
        in_order = [traced[name] for name in signature.parameters if name in traced]
        result, met, messages = on_any_mesh(functools.partial(checked, static), traced)
        return (
            placed(result, in_order, traced.get(like)),
            placed(met, in_order, whole=True),
            messages,
        )

    sharded.__name__ = fn.__name__

    if autotuned:
        backend.AUTOTUNED.add(fn.__name__)

    @functools.cache
    def jitted(*options: tuple[str, Any]) -> Any:
        # An argument whose values are not used may still be what names the devices.
        return jax.jit(sharded, static_argnums=1, keep_unused=True, compiler_options=dict(options))

    def options(cpu: bool | None, arrays: Any) -> dict[str, Any] | None:
        """Those of a direct call, on a CPU or not."""
        if cpu and quickly and backend.is_small(arrays) and backend.is_outermost():
            return backend.quick_options()
        if cpu is False and not autotuned and backend.is_outermost():
            return backend.autotuning_options(arrays)
        return None

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        arguments = bind(fn.__name__, signature, args, kwargs)
        first = next(iter(arguments.values()), None)
        if isinstance(first, Fitted):
            arguments = {
                k: matched(k, v, first._columns, axes_of(call)) for k, v in arguments.items()
            }
        arguments = {k: v._opened() if isinstance(v, Fitted) else v for k, v in arguments.items()}
        for name, value in arguments.items():
            if signature.parameters[name].annotation == Key:
                check_key(value)
        warn_if_misaligned(arguments, axis=shared_axis)
        checks(**arguments)
        use = uses(**arguments)
        traced, static, offsets = {}, [], {}
        for name, value in arguments.items():
            role = roles[name]
            if _is_static(name, value, signature.parameters[name], role):
                static.append((name, value))
            elif isinstance(value, records[name]):
                traced[name] = type(value)(*(_field(name, field) for field in cast(tuple, value)))
            elif role:
                traced[name], offsets[name] = _converted(
                    name, value, role, use, arguments.get("self")
                )
            else:
                traced[name] = value
        if collected.get() is not None:
            return body(traced, tuple(static))
        arrays = {k: staged(v) for k, v in traced.items()}
        cpu = None if is_traced(arrays) else backend.on_cpu(arrays)
        program = jitted(*(options(cpu, arrays) or {}).items())
        with (
            contextlib.nullcontext() if cpu is None else backend.known_cpu(cpu),
            single_threaded_blas() if one_blas_thread(**arguments) else contextlib.nullcontext(),
        ):
            check_call(program, arrays, tuple(static))
            result, met, messages = program(arrays, tuple(static))
            direct = messages and not is_traced((traced, met))
            # If memory ran out after all, waiting raises, but converting would never return.
            met = met.block_until_ready() if direct else met
        if direct:
            for message, ok in zip(messages, np.asarray(met), strict=True):
                if not ok and isinstance(message, Caution):
                    warnings.warn(message, stacklevel=2)
                elif not ok:
                    raise ValueError(message)
        result = _with_offset(result, next(iter(offsets.values()), None))
        if isinstance(result, Fitted):
            result = result._with(_columns=columns_of(first))
            has_rows = fits_rows or (isinstance(first, Fitted) and first._has_rows())
            result = result._closed() if has_rows and result._is_wide() else result
        return cast(T, result)

    readable = [_readable(parameter) for parameter in signature.parameters.values()]
    call.__signature__ = signature.replace(parameters=readable)  # type: ignore[attr-defined]
    return call


def uses_values(**_: Any) -> Use:
    """For ``uses``, where offsets matter."""
    return Use.VALUES


def compiled_with(**options: Any) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """:func:`compiled` with its options, as a decorator."""
    return functools.partial(compiled, **options)
