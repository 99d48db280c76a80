"""float64 from the host while JAX is set to float32: what the rounding would hide."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from .inputs import default_float, is_traced, to_array

# Narrowed data should keep three digits of each column's range.
_VISIBLE_ROUNDING = 1e-3
_VISIBLE_SHIFT = 1e-2  # of a standard deviation, in one row that is scored
_FAR = 16  # times its range, from which a column's offset is taken out
_LIMITS = np.finfo(np.float32)
_ADVICE = "or call jax.config.update('jax_enable_x64', True)."


def _is_narrowed(array: Any, axis: int) -> bool:
    wide = isinstance(array, np.ndarray) and array.dtype == np.float64
    return wide and default_float() != np.float64 and array.ndim > axis and array.size > 0


def _extent(array: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    return np.fmin.reduce(array, axis=axis), np.fmax.reduce(array, axis=axis)


def _check_extent(name: str, low: np.ndarray, high: np.ndarray) -> None:
    with np.errstate(invalid="ignore", over="ignore"):
        size, spread = np.maximum(np.abs(low), np.abs(high)), high - low
        rounding = np.maximum(size * float(_LIMITS.eps), float(_LIMITS.tiny))
        lost = (rounding > _VISIBLE_ROUNDING * spread) | (size > float(_LIMITS.max))
    if np.any(lost & (spread > 0) & np.isfinite(size)):
        raise _lost_spread(name)


def check_narrowed(name: str, array: Any, *, axis: int = 0) -> None:
    """For observations, whose spread must survive."""
    if _is_narrowed(array, axis):
        _check_extent(name, *_extent(array, axis))


def without_offsets(name: str, array: Any) -> tuple[Any, np.ndarray | None]:
    """Observations less any offsets that would cost their spread its digits; and those."""
    if not _is_narrowed(array, 0):
        return array, None
    axis = max(array.ndim - 2, 0)
    low, high = _extent(array, axis)
    with np.errstate(invalid="ignore", over="ignore"):
        offset = np.where(np.abs(low) > _FAR * (high - low), low, 0) * (high > low)
        _check_extent(name, low - offset, high - offset)
    return (array - np.expand_dims(offset, axis), offset) if offset.any() else (array, None)


def check_narrowed_beside(name: str, value: Any, source: Any, sd_of: Callable) -> None:
    """For rows or a mean, whose rounding must be small beside ``sd_of(source)``."""
    if default_float() == np.float64 or value is None or is_traced((value, source)):
        return
    if _is_narrowed(array := to_array(name, value), 0):
        sd = sd_of(source)
        low, high = _extent(array.reshape(-1, array.shape[-1]), 0)
        # The value that is nearest to 0, since a row that is far out keeps its distance.
        rounding = np.nan_to_num(np.maximum(low, -high), posinf=0) * float(_LIMITS.eps)
        if sd.shape == rounding.shape and np.any((rounding > _VISIBLE_SHIFT * sd) & (sd > 0)):
            raise _lost_spread(name)


def _lost_spread(name: str) -> ValueError:
    return ValueError(
        f"{name} is float64 but JAX is set to float32, which cannot hold the spread of some "
        f"columns at their offset or scale. Centre and scale the columns first, {_ADVICE}"
    )


def relative(weights: Any) -> Any:
    """Weights of which only the ratios matter, at a size that any dtype holds."""
    if not isinstance(weights, np.ndarray) or not weights.size:
        return weights
    return np.ldexp(weights, -np.frexp(np.max(weights))[1])


def check_range(name: str, array: Any) -> None:
    """For a matrix, whose largest entry and whose diagonal must survive."""
    if not _is_narrowed(array, 1) or array.ndim > 2:
        return
    sizes = np.abs([np.fmin.reduce(array, axis=None), np.fmax.reduce(array, axis=None)]).max()
    if array.shape[0] == array.shape[1] and (np.diagonal(array) > 0).all():
        sizes = np.append(np.diagonal(array), sizes)
    if np.any((sizes > 0) & (sizes < _LIMITS.tiny) | (sizes > _LIMITS.max) & (sizes < np.inf)):
        raise ValueError(
            f"{name} is float64 but JAX is set to float32, whose range is 1e-38 to 1e38. "
            f"Rescale it, {_ADVICE}"
        )


def _false_ties(array: np.ndarray, axis: int) -> np.ndarray:
    """How many distinct values each column would lose."""
    ordered = np.moveaxis(np.sort(array, axis=axis), axis, 0)
    with np.errstate(over="ignore"):
        narrow = ordered.astype(np.float32)
    narrow[np.abs(narrow) < _LIMITS.tiny] = 0  # as XLA takes them
    return np.sum((narrow[1:] == narrow[:-1]) & (ordered[1:] != ordered[:-1]), axis=0)


def keeping_order(array: Any) -> Any:
    """For a method that sees only ranks: values in the same order, which float32 tells apart."""
    if not _is_narrowed(array, 0) or array.ndim > 2 or np.isinf(array).any():
        return array
    if not _false_ties(array, 0).any() and not np.any(np.abs(array) > _LIMITS.max):
        return array
    ranks = np.apply_along_axis(lambda v: np.unique(v, return_inverse=True)[1], 0, array)
    return np.where(np.isnan(array), np.nan, ranks)


def check_ties(name: str, array: Any, *, axis: int = 0) -> None:
    """For ranks among other uses. A few ties arise by chance, and change little."""
    if _is_narrowed(array, axis) and _false_ties(array, axis).max() > 1 + array.shape[axis] / 100:
        raise ValueError(
            f"{name} is float64 but JAX is set to float32, in which many of its values are tied, "
            f"so ranks are wrong. Take logarithms or ranks first, {_ADVICE}"
        )


@jax.jit
def order_only(x: Array) -> Array:
    """``x``, for a use that sees only its order. ``batched`` looks for this, to check for ties."""
    return lax.stop_gradient(x)
