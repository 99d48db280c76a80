"""Array-likes in, floating-point arrays out; checks of shapes and options."""

import warnings
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Data narrowed to float32 should keep three digits of each column's range.
_VISIBLE_ROUNDING = 1e-3


def is_traced(tree: Any) -> bool:
    """Whether any leaf belongs to a running JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def default_float() -> np.dtype:
    """float64 when JAX has it enabled, float32 otherwise."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def float_type(dtype: Any) -> np.dtype:
    """The dtype that data of this dtype are computed in."""
    if not jnp.issubdtype(dtype, jnp.floating):
        return default_float()
    return np.dtype(np.float32) if np.dtype(dtype).itemsize <= 4 else default_float()


def to_array(name: str, value: Any) -> Any:
    """A JAX array as it is; anything else as a NumPy float array with NaN for missing."""
    if isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    if isinstance(value, Array):
        _check_real(name, value.dtype)
        return value
    if hasattr(value, "iloc"):
        return _from_pandas(name, value)
    try:
        array = np.ma.asarray(value) if isinstance(value, list | tuple) else np.asanyarray(value)
    except ValueError as error:
        raise ValueError(
            f"{name} has rows of different lengths. Pad the short ones with NaN."
        ) from error
    if array.dtype == object:
        cells = [_from_object(name, cell) for cell in np.ma.filled(array, np.nan).flat]
        array = np.array(cells, np.float64).reshape(array.shape)
    _check_real(name, array.dtype)
    if array.dtype not in (np.float32, np.float64):
        # Through float64, since JAX would wrap large integers around to int32.
        is_half = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize <= 4
        array = array.astype(np.float32 if is_half else np.float64)
    return np.asarray(np.ma.filled(array, np.nan))


def _check_real(name: str, dtype: Any) -> None:
    if not any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        found = "text" if getattr(dtype, "kind", "") in ("U", "S", "T") else f"{dtype} values"
        raise TypeError(f"{name} holds {found}. Pass real numbers, with NaN for missing values.")


def _from_object(name: str, cell: Any) -> float:
    if cell is None or type(cell).__name__ == "NAType":
        return np.nan
    if isinstance(cell, str | bytes) or not hasattr(cell, "__float__"):
        found = f"text ({cell!r})" if isinstance(cell, str | bytes) else f"a {type(cell).__name__}"
        raise TypeError(f"{name} holds {found}. Pass real numbers, with NaN for missing values.")
    return float(cell)


def _from_pandas(name: str, table: Any) -> np.ndarray:
    dtypes = dict(enumerate(table.dtypes)) if table.ndim == 2 else {0: table.dtype}
    for position, dtype in dtypes.items():
        if dtype.kind not in "fiub":
            column = table.iloc[:, position] if table.ndim == 2 else table
            where = f"column {column.name!r} of {name}"
            if dtype.name == "category":
                raise TypeError(f"{where} is categorical. Drop it, or convert it to numbers.")
            to_array(where, column.to_numpy(dtype=object))
    if any(dtype.kind not in "fiub" for dtype in dtypes.values()):
        return to_array(name, table.to_numpy(dtype=object))
    narrow = all(dtype.kind == "f" and dtype.itemsize <= 4 for dtype in dtypes.values())
    return table.to_numpy(dtype=np.float32 if narrow else np.float64, na_value=np.nan)


def warn_if_narrowed(name: str, array: Any, *, axis: int = 0, stacklevel: int = 2) -> None:
    """Warn when JAX is about to round float64 observations to float32 and it would show."""
    if isinstance(array, Array) or array.dtype != np.float64 or default_float() == np.float64:
        return
    if array.ndim <= axis or array.size == 0:
        return
    low, high = np.fmin.reduce(array, axis=axis), np.fmax.reduce(array, axis=axis)
    limits = np.finfo(np.float32)
    with np.errstate(invalid="ignore", over="ignore"):
        size, spread = np.maximum(np.abs(low), np.abs(high)), high - low
        rounding = np.maximum(size * float(limits.eps), float(limits.tiny))
        lost = (rounding > _VISIBLE_ROUNDING * spread) | (size > float(limits.max))
    if np.any(lost & (spread > 0) & np.isfinite(size)):
        warnings.warn(
            f"{name} is float64 but JAX is set to float32, which cannot hold the spread of some "
            "columns at their offset or scale. Centre and scale the columns first, or call "
            "jax.config.update('jax_enable_x64', True).",
            stacklevel=stacklevel + 1,
        )


def check_dataset(name: str, x: Array, *, min_rows: int = 1) -> None:
    """One dataset: observations in rows, variables in columns."""
    if x.ndim != 2:
        advice = (
            "For many datasets use jax.vmap or jaxcorpcor.batched."
            if x.ndim > 2
            else f"For a single variable pass {name}[:, None]."
        )
        raise ValueError(f"{name} must have shape (n, p) but has shape {x.shape}. {advice}")
    if x.shape[1] == 0:
        raise ValueError(f"{name} has no columns (shape {x.shape}). Pass at least one variable.")
    if x.shape[0] < min_rows:
        raise ValueError(
            f"{name} has {x.shape[0]} rows but at least {min_rows} are needed. "
            "Rows are observations: add some, or transpose the data."
        )


def check_matrix(name: str, m: Array, *, square: bool = True) -> None:
    """One non-empty matrix."""
    if m.ndim != 2 or m.size == 0 or (square and m.shape[0] != m.shape[1]):
        advice = " For many matrices use jax.vmap or jaxcorpcor.batched." if m.ndim > 2 else ""
        kind = "square matrix" if square else "matrix"
        raise ValueError(f"{name} must be a non-empty {kind} but has shape {m.shape}.{advice}")


def check_shape(name: str, value: Array, *shapes: tuple[int, ...]) -> None:
    """One of the given shapes."""
    if value.shape not in shapes:
        wanted = " or ".join(f"of shape {shape}" if shape else "a scalar" for shape in shapes)
        raise ValueError(f"{name} must be {wanted} but has shape {value.shape}.")


def check_count(name: str, value: Any, minimum: int) -> None:
    """A whole number that is known at compile time."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a Python integer (static under jit), not {value!r}.")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")


def choose(name: str, value: Any, options: Collection[str], *, abbreviate: bool = False) -> str:
    """The option that ``value`` names, in full or, as in R, by an unambiguous prefix."""
    if isinstance(value, str):
        if value in options:
            return value
        matches = [option for option in options if option.startswith(value)]
        if abbreviate and len(matches) == 1:
            return matches[0]
    raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
