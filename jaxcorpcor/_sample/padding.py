"""Datasets of unequal length, as one array with weights."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.inputs import check_dataset, float_type, to_array
from .._core.results import public_result
from .._core.sharding import on_any_mesh, placed

_FEWEST_ROWS = 16
_DOUBLING_UP_TO = 512  # rows. Beyond that a size is at most a quarter above the last.


@public_result
class Padded(NamedTuple):
    """The result of :func:`pad_rows`.

    Attributes:
        x: The datasets, of shape (datasets, n, p), with NaN after the end of each.
        w: Weights of shape (datasets, n), which are 1 for a real row and 0 after the end.
    """

    x: Array
    w: Array


def usual_size(n: int) -> int:
    """The next of a few numbers of rows, so that few programs are compiled."""
    size = max(1 << (n - 1).bit_length(), _FEWEST_ROWS)
    step = size if size <= _DOUBLING_UP_TO else size // 8
    return -(-n // step) * step


def padded(a: Any, n: int, fill: Any, xp: Any = np) -> Any:
    """With n rows, of which the new ones hold ``fill``."""
    return xp.concatenate([a, xp.full((n - len(a), *a.shape[1:]), fill, a.dtype)])


def _stacked(arrays: list[Any], xp: Any) -> Padded:
    n = max(map(len, arrays))
    dtype = np.result_type(*(a.dtype if xp is np else float_type(a.dtype) for a in arrays))
    x = xp.stack([padded(a.astype(dtype), n, np.nan, xp) for a in arrays])
    w = np.arange(n)[None, :] < np.array([len(a) for a in arrays])[:, None]
    return Padded(x, xp.asarray(w, dtype))


@jax.jit
def _stacked_by_jax(arrays: list[Any]) -> Padded:
    return placed(on_any_mesh(lambda arrays: _stacked(arrays, jnp), arrays), arrays, whole=True)


def pad_rows(datasets: Iterable[Any]) -> Padded:
    """Stack datasets of unequal length, for ``vmap``, :func:`batched` or :func:`pooled_cor`.

    Pass the weights to an estimator that needs complete data. The other estimators take the NaN as
    missing. Either way, the result is that of each dataset alone.

    Args:
        datasets: Arrays or tables with the same p columns, each with any number of rows.

    Returns:
        A :class:`Padded`. If no dataset is a JAX array, its fields are NumPy arrays, so that
        float64 is not narrowed before an estimator can warn of it.

    Example:
        >>> x, w = jc.pad_rows([[[1, 2], [2, 1], [3, 5]], [[0, 1], [1, 1], [2, 4], [3, 2]]])
        >>> jax.vmap(lambda x, w: jc.cor_shrink(x, w=w))(x, w).shape
        (2, 2, 2)
    """
    if not isinstance(datasets, Iterable) or isinstance(datasets, str | dict):
        raise TypeError(f"datasets must be a list of arrays, not a {type(datasets).__name__}.")
    given = [] if hasattr(datasets, "columns") else list(datasets)
    if not given:
        raise ValueError("datasets must be a list of at least one array of shape (n, p).")
    arrays = [to_array(f"datasets[{i}]", dataset) for i, dataset in enumerate(given)]
    names = [list(getattr(dataset, "columns", ())) for dataset in given]
    for i, array in enumerate(arrays):
        check_dataset(f"datasets[{i}]", array, min_rows=0)
        if array.shape[1] != arrays[0].shape[1]:
            raise ValueError(
                f"datasets[{i}] has {array.shape[1]} columns but datasets[0] has "
                f"{arrays[0].shape[1]}. Rows are observations: transpose channels by time."
            )
        if names[i] and names[i] != next(filter(None, names)):
            raise ValueError(
                f"The columns of datasets[{i}] differ from those before it, in name or in order. "
                "Align them, or pass plain arrays."
            )
    on_device = any(isinstance(array, Array) for array in arrays)
    return _stacked_by_jax(arrays) if on_device else _stacked(arrays, np)
