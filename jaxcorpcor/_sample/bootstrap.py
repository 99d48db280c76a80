"""Bootstrap standard errors on Fisher's z scale."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import check_key, warn_if_misaligned
from .._core.compiled import Key, Number, Sample, compiled_with, uses_values
from .._core.control import scan
from .._core.inputs import check_count, check_shape, is_traced
from .._core.numerics import clip as clip_values
from .._core.numerics import divide, sqrt
from .._core.requirements import isolated, require


def fisher_z(r: Array, clip: Array | float) -> Array:
    """atanh of ``r`` clipped to ±``clip``."""
    return jnp.arctanh(clip_values(r, -clip, clip))


def check_clip(clip: Array) -> None:
    """The clipping level keeps atanh finite."""
    check_shape("clip", clip, ())
    require((clip > 0) & (clip < 1), "clip must lie strictly between 0 and 1.")


def _group_rows(groups: Any) -> np.ndarray:
    """A table with the row numbers of each group, filled up with -1."""
    if is_traced(groups):
        raise TypeError("groups sets the size of a resample: close over it instead of tracing it.")
    labels = np.asarray(groups)
    if labels.ndim != 1 or labels.size == 0:
        raise ValueError(f"groups must hold one label per row but has shape {labels.shape}.")
    if any(label is None or (label == label) is not True for label in labels.tolist()):
        raise ValueError("groups has a missing label. Give every row a group.")
    _, group, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    table = np.full((len(sizes), sizes.max()), -1, np.int32)
    table[np.arange(sizes.max()) < sizes[:, None]] = np.argsort(group, kind="stable")
    return table


@compiled_with(uses=uses_values)
def _bootstrap(
    key: Key,
    statistic: Callable[..., Array],
    x: Sample,
    units: np.ndarray,
    replicates: int,
    clip: Number,
    ragged: bool,
    pass_weights: bool,
) -> Array:
    check_clip(clip)

    @jax.checkpoint
    def replicate(key: Array) -> Array:
        drawn = jax.random.randint(key, (len(units),), 0, len(units), jnp.int32)
        rows = jnp.asarray(units)[drawn].ravel()
        if pass_weights:
            sample = x[rows]
            value = isolated(statistic)(sample, w=(rows >= 0).astype(x.dtype))
        else:
            real = (rows >= 0).reshape(-1, *[1] * (x.ndim - 1))
            value = isolated(statistic)(jnp.where(real, x[rows], jnp.nan) if ragged else x[rows])
        if not isinstance(value, Array):
            raise TypeError(
                f"statistic must return one array, not a {type(value).__name__}. "
                "Select a field, as in lambda x: corshrink_data(x).cor."
            )
        return value.astype(x.dtype)

    def accumulate(state: Any, key: Array) -> tuple[Any, None]:
        # Welford's update, over the replicates in which an entry is defined.
        count, mean, squares = state
        value = replicate(key)
        defined = ~jnp.isnan(value)
        z = jnp.where(defined, fisher_z(jnp.where(defined, value, 0), clip), mean)
        count = count + defined.astype(x.dtype)
        updated = mean + divide(z - mean, count)
        return (count, updated, squares + (z - mean) * (z - updated)), None

    keys = jax.random.split(key, replicates)
    zero = jnp.zeros(jax.eval_shape(replicate, keys[0]).shape, x.dtype)
    count, _, squares = scan(accumulate, (zero, zero, zero), keys)[0]
    enough = count >= max(replicates / 2, 2)
    advice = (
        "Groups of unequal size are filled up with rows of NaN: use a statistic that skips "
        "missing values, or pass_weights=True."
        if ragged and not pass_weights
        else "Check that it is defined on x and on resamples with repeated rows."
    )
    # The diagonal of a correlation matrix is 1 whatever the data hold, so it is no evidence.
    require(
        jnp.all(enough) | jnp.any(enough & (squares > 0)),
        f"statistic is NaN in most replicates. {advice}",
    )
    return jnp.where(enough, sqrt(divide(squares, count - 1)), jnp.nan)


def bootstrap_se(
    key: Array,
    statistic: Callable[..., Array],
    x: Any,
    *,
    replicates: int = 100,
    groups: Any = None,
    pass_weights: bool = False,
    clip: Any = 0.99,
) -> Array:
    """Bootstrap standard errors of any correlation-like statistic, to pass to CorShrink as ``se``.

    The result is the standard deviation of atanh(statistic) over resamples of the rows.

    Args:
        key: A JAX random key.
        statistic: A JAX function from an array like ``x`` to values in [-1, 1] of any shape.
            Replicates run one at a time, so memory does not grow with their number.
        x: An array of any rank, which is resampled along its first axis.
        replicates: The number of resamples.
        groups: One label per row, which must not be traced. Whole groups are then drawn with
            replacement. Groups that are smaller than the largest are filled up with rows of NaN,
            which ``statistic`` must skip.
        pass_weights: Whether to call ``statistic(sample, w=w)`` instead, where the filling rows
            hold data and have weight 0. This suits the shrinkage estimators, which take no NaN.
        clip: The statistic is clipped to ±clip before atanh.

    Returns:
        An array of the statistic's shape. An entry that is NaN in more than half of the replicates
        is NaN.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (100, 3))
        >>> jc.bootstrap_se(jax.random.key(1), jc.cor, x).shape
        (3, 3)
    """
    check_key(key)
    warn_if_misaligned({"x": x, "groups": groups})
    check_count("replicates", replicates, 2)
    if not callable(statistic):
        raise TypeError(f"statistic must be a function, not a {type(statistic).__name__}.")
    n = len(x) if hasattr(x, "__len__") and getattr(x, "shape", None) != () else 0
    units = np.arange(n, dtype=np.int32)[:, None] if groups is None else _group_rows(groups)
    if np.sum(units >= 0) != n:
        raise ValueError(f"groups has {np.sum(units >= 0)} labels but x has {n} rows.")
    if len(units) < 2:
        raise ValueError(f"Resampling needs at least 2 rows or groups, but x has {len(units)}.")
    ragged = bool(np.any(units < 0))
    return _bootstrap(key, statistic, x, units, replicates, clip, ragged, pass_weights)
