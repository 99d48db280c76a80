"""From whatever holds the datasets to the chunk that one call takes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.device.host import aligned_empty
from .._core.inputs import to_array
from .._core.narrowing import warn_if_falsely_tied, warn_if_narrowed


def split_evenly(count: int, each: int, devices: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For an even split: the dataset in each slot, the slot of each dataset, each device's count.

    A device's spare slots repeat a real dataset.
    """
    counts = (count + np.arange(devices)[::-1]) // devices
    slot = np.arange(each)[None, :]
    datasets = np.minimum((np.cumsum(counts) - counts)[:, None] + slot, count - 1)
    return datasets.ravel(), np.flatnonzero(slot < counts[:, None]), counts.astype(np.int32)


def chunk_of(x: Any, start: int, datasets: np.ndarray, ranks: bool, read: int) -> Any:
    """Those datasets of ``x``, counted from ``start``, in the dtype that JAX will use.

    Only so many will be ``read``, and the rest may hold anything.
    """
    if isinstance(x, Array):
        return jnp.take(x, start + datasets, axis=0, mode="clip")
    part = converted(x[start : start + int(datasets[-1]) + 1])
    if part.ndim > 2:
        warn_if_narrowed("xs", part, axis=1)
    if ranks:
        warn_if_falsely_tied("xs", part, axis=1)
    dtype = jax.dtypes.canonicalize_dtype(part.dtype)
    with np.errstate(over="ignore"):
        part = part.astype(dtype, copy=False)
    chunk = aligned_empty((len(datasets), *part.shape[1:]), dtype)
    np.take(part, datasets[:read], axis=0, out=chunk[:read], mode="clip")
    return chunk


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
