"""Results that print as a short summary, and pickle under their public names."""

from typing import Any, TypeVar

import numpy as np
from jax import Array

from .inputs import is_traced

T = TypeVar("T", bound=type)

_SHOWN = 4


def _brief(value: Any) -> str:
    if not hasattr(value, "shape"):
        text = repr(value)
        return text if "\n" not in text else type(value).__name__
    if not isinstance(value, Array | np.ndarray | np.generic) or is_traced(value):
        return f"{type(value).__name__} {tuple(value.shape)}"
    if value.ndim <= 1 and value.size <= _SHOWN:
        return np.array2string(np.asarray(value), precision=4)
    if value.dtype == bool:
        return f"{value.shape}, {np.count_nonzero(value)} of {value.size} true"
    return f"{value.dtype} {value.shape}"


def _summary(result: Any) -> str:
    names = getattr(result, "_shown", None) or getattr(result, "_fields", None)
    names = names or result.__dataclass_fields__
    lines = [f"  {name}: {_brief(getattr(result, name))}" for name in names if name[0] != "_"]
    return "\n".join([type(result).__name__, *lines])


def public_result(cls: T) -> T:
    """For a named tuple or dataclass that the package exports.

    It prints one line per field, reading no large array, and its pickles name no private module.
    """
    if cls.__module__.split(".")[1].startswith("_"):
        cls.__module__ = "jaxcorpcor"
    cls.__repr__ = _summary  # type: ignore[method-assign, assignment]
    return cls
