"""From whatever holds the datasets to the chunk that one call takes."""

from typing import Any

import jax
import numpy as np
from jax import Array

from .._core.inputs import to_array
from .._core.narrowing import check_narrowed, check_ties


def read(x: Any, start: int, stop: int, ranks: bool) -> np.ndarray:
    """Those datasets of an array on the host, in the dtype that JAX will use."""
    part = converted(x[start:stop])
    if part.ndim > 2:
        check_narrowed("xs", part, axis=1)
    if ranks:
        check_ties("xs", part, axis=1)
    with np.errstate(over="ignore"):
        return part.astype(jax.dtypes.canonicalize_dtype(part.dtype), copy=False)


def converted(part: Any) -> np.ndarray:
    """Flags and indices stay as they are; everything else becomes float, with NaN for missing."""
    if type(part) in (np.ndarray, np.memmap) and part.dtype.kind in "biu":
        fits = part.size == 0 or np.can_cast(part.dtype, jax.dtypes.canonicalize_dtype(part.dtype))
        if fits or np.max(np.abs(part)) < 2**31:
            return np.asarray(part)
        raise ValueError("xs holds integers beyond 32 bits. Convert them to floating point.")
    return to_array("xs", part)


def item_type(x: Any) -> jax.ShapeDtypeStruct:
    if isinstance(x, Array):
        return jax.ShapeDtypeStruct(x.shape[1:], x.dtype)
    return jax.ShapeDtypeStruct(x.shape[1:], jax.dtypes.canonicalize_dtype(converted(x[:0]).dtype))


def as_batch(xs: Any) -> Any:
    """A pytree of sliceable arrays with one leading length. Nothing large is read."""

    def leaf(x: Any) -> Any:
        if isinstance(x, list):
            if len(shapes := {np.shape(item) for item in x if hasattr(item, "shape")}) > 1:
                raise ValueError(
                    f"The datasets in xs differ in shape, as {min(shapes)} and {max(shapes)} do. "
                    "Stack them with x, w = pad_rows(xs). Pass (x, w) to an estimator that takes "
                    "weights, or x alone to one that takes NaN as missing."
                )
            return to_array("xs", [to_array("xs", item) for item in x])
        table = hasattr(x, "iloc") or hasattr(x, "schema")
        return x if hasattr(x, "shape") and not table else to_array("xs", x)

    xs = jax.tree.map(leaf, xs, is_leaf=lambda x: isinstance(x, list))
    shapes = [x.shape for x in jax.tree.leaves(xs)]
    if () in shapes or len({shape[0] for shape in shapes}) != 1:
        raise ValueError(
            f"xs must hold arrays with one dataset per index of the first axis, but the shapes "
            f"are {shapes}. Close over whatever the datasets share."
        )
    return xs
