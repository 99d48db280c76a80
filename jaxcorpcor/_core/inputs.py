"""Array-likes in, floating-point arrays out; checks of shapes and options."""

from collections.abc import Collection
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_MAX_DENSIFIED = 2**28


def is_traced(tree: Any) -> bool:
    """Whether any leaf belongs to a running JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def known_size(x: Array) -> Any:
    """``x.size``, or infinity if ``jax.export`` has left an axis open."""
    return x.size if isinstance(x.size, int) else np.inf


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
    _refuse_results(name, value)
    if isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    if isinstance(value, Array):
        _check_real(name, value.dtype)
        return value
    if hasattr(value, "iloc"):
        return _from_pandas(name, value)
    if hasattr(value, "schema") and hasattr(value, "shape"):
        return _from_columns(name, value)
    if hasattr(value, "todense"):
        if np.prod(value.shape, dtype=float) > _MAX_DENSIFIED:
            raise TypeError(f"{name} is sparse and large. If it fits in memory, densify it first.")
        return to_array(name, np.asarray(value.todense()))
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


def numbered(name: str, value: Any) -> Any:
    """:func:`to_array`, but labels in a vector become 0, 1 and so on, which float32 keeps apart."""
    if is_traced(value) or np.ndim(value) != 1:
        return to_array(name, value)
    labels = np.asarray(value, object).tolist()
    codes = {label: code for code, label in enumerate(distinct_labels(labels))}
    return np.array([np.nan if _is_missing(v) else codes[v] for v in labels], float)


def _is_missing(label: Any) -> bool:
    return label is None or type(label).__name__ == "NAType" or label != label


def distinct_labels(labels: Any) -> list[Any]:
    """Those that are not missing, sorted: numbers by size, and anything else as text."""
    found = {v for v in np.asarray(labels, object).tolist() if not _is_missing(v)}
    return sorted(found, key=None if all(isinstance(v, Real) for v in found) else str)


def _refuse_results(name: str, value: Any) -> None:
    first = value[0] if type(value) in (list, tuple) and value else value
    kind = type(first)
    if kind.__module__.startswith("jaxcorpcor"):
        methods = (f".{name}()" for name in ("cor", "cov") if callable(getattr(first, name, None)))
        example = next(methods, f".{getattr(first, '_fields', ['cor'])[0]}")
        raise TypeError(
            f"{name} holds a whole result ({kind.__name__}), not an array. Pass one of its "
            f"fields, such as {example}."
        )


def _check_real(name: str, dtype: Any) -> None:
    real = any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_))
    if not real or getattr(dtype, "kind", "") == "m":
        found = "text" if getattr(dtype, "kind", "") in ("U", "S", "T") else f"{dtype} values"
        raise TypeError(f"{name} holds {found}. Pass real numbers, with NaN for missing values.")


def _from_object(name: str, cell: Any) -> float:
    if cell is None or type(cell).__name__ == "NAType":
        return np.nan
    if isinstance(cell, str | bytes | np.datetime64 | np.timedelta64) or not hasattr(
        cell, "__float__"
    ):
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
    # A sparse dtype has the size of its subtype.
    narrow = all(d.kind == "f" and getattr(d, "subtype", d).itemsize <= 4 for d in dtypes.values())
    return table.to_numpy(dtype=np.float32 if narrow else np.float64, na_value=np.nan)


def _from_columns(name: str, table: Any) -> np.ndarray:
    """A polars or Arrow table. Converted whole, its dates would become numbers."""
    names = getattr(table, "column_names", None) or table.columns
    columns = [to_array(f"column {c!r} of {name}", np.asarray(table[c])) for c in names]
    return np.stack(columns, axis=1) if columns else np.empty(table.shape)


def check_dataset(name: str, x: Array, *, min_rows: int = 1) -> None:
    """One dataset: observations in rows, variables in columns."""
    if x.ndim != 2:
        advice = (
            "For many datasets use jax.vmap or jaxcorpcor.batched."
            if x.ndim > 2
            else f"For a single variable pass {name}[:, None], or {name}.to_frame() of a Series."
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
