"""Running statistics: the fit of all rows seen so far, in O(p²) memory."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.compiled import Grouping, Number, Sample, compiled, compiled_with, uses_values
from .._core.device.backend import local_devices
from .._core.device.memory import ALWAYS_FITS, check_fits, free_memory
from .._core.inputs import check_count, check_dataset, check_shape, default_float, float_type
from .._core.narrowing import check_narrowed_beside
from .._core.numerics import divide, rescale, symmetrize, with_diagonal
from .._core.requirements import held_unless, require
from .._sample.dependence import given_factors
from .._sample.moments import BAD_WEIGHTS, MOST_CONCENTRATED, given_eps, with_eps
from .fit import from_estimates
from .forms import tall_form
from .intensity import Estimates, given_intensity, intensity_from_sums, usable_intensity
from .result import ShrinkageFit
from .state import RunningState, merged, of_rows, over_devices, unit_for

_ROWS_FOR_SPREAD = 2


def _checked(name: str, state: Any) -> RunningState:
    if not isinstance(state, RunningState):
        raise TypeError(
            f"{name} must be a RunningState. Start with running_init(p), and restore saved "
            "arrays with RunningState(**arrays)."
        )
    if state.weight.ndim:
        raise ValueError(
            f"{name} is a batch of states, of shape {state.weight.shape}. Use jax.vmap."
        )
    require(
        (state.count >= 0) & jnp.isfinite(state.weight),
        f"{name} is spoiled: an earlier update under jit or vmap had NaN, infinity or a bad "
        "weight. Go back to a state from before it.",
    )
    return state


def holds_rows(state: RunningState, least: int) -> Array:
    """As ``has_rows``."""
    return (state.count >= least) & (state.typical_weight < MOST_CONCENTRATED * state.weight)


def squared_weights(name: str, state: RunningState, least: int) -> Array:
    """Σw² of the normalised weights, for a state that must hold at ``least`` so many rows."""
    require(
        holds_rows(_checked(name, state), least),
        f"The state holds fewer than {least} rows of positive weight, or nearly all of its weight "
        "is on one. Update it with more.",
    )
    return divide(state.typical_weight, state.weight)


def _in_range(state: RunningState) -> RunningState:
    require(
        jnp.isfinite(state.weight + jnp.sum(jnp.diagonal(state.m4))),
        "The rows or their weights are beyond the range of the state's dtype. Rescale them.",
    )
    return state


def running_init(p: int, *, dtype: Any = None) -> RunningState:
    """The running statistics of no rows, to which :func:`running_update` adds.

    A state holds three p x p matrices, however many rows it has seen. Its shapes never change, so
    it can be the carry of a ``scan``.

    Args:
        p: The number of columns.
        dtype: The floating-point type that the state keeps. By default it is JAX's default.

    Returns:
        An empty :class:`RunningState`.

    Example:
        >>> state = jc.running_init(3)
        >>> print(state.count, state.m2.shape)
        0 (3, 3)
    """
    check_count("p", p, 1)
    if dtype is not None and not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(f"dtype must be a floating-point type, not {np.dtype(dtype)}.")
    # Through an array, so that JAX warns if float64 is switched off.
    dtype = default_float() if dtype is None else float_type(jnp.zeros((), dtype).dtype)
    if (needed := 3 * p * p * dtype.itemsize) > ALWAYS_FITS:
        check_fits(f"A state of {p:,} columns", needed, free_memory(local_devices()[0]))
    shapes = [()] * 3 + [(p,)] * 3 + [(p, p)] * 3
    empty = RunningState(jnp.zeros((), jnp.int32), *(jnp.zeros(shape, dtype) for shape in shapes))
    return empty._replace(unit=unit_for(empty.unit))


def _check_single_row(state: Any, x: Any, **_: Any) -> None:
    """One row has no spread of its own to compare its rounding with."""
    if isinstance(state, RunningState) and np.shape(x) == (1, *state.mean.shape):
        check_narrowed_beside("x", x, state, _spread)


def _spread(state: RunningState) -> np.ndarray:
    """A column that is constant so far may only seem so. It is taken to have a spread of 1."""
    count, unit, m2 = map(np.asarray, (state.count, state.unit, state.m2))
    sd = unit * np.sqrt(np.abs(np.diagonal(m2)))
    return np.where(sd > 0, sd, 1) if count >= _ROWS_FOR_SPREAD else np.full_like(sd, np.inf)


@compiled_with(collective=True, uses=uses_values, checks=_check_single_row)
def running_update(
    state: RunningState,
    x: Sample,
    *,
    w: Number | None = None,
    decay: Number = 1,
    axis_name: Any = None,
) -> RunningState:
    """Add rows to running statistics, for data that come in batches.

    The result stands for the earlier rows with their weights times ``decay``, and the new rows
    with the weights ``w``. Under a transformation, bad values leave a state that is NaN for good.

    Args:
        state: The result of :func:`running_init`, or of an earlier update.
        x: Complete rows of shape (n, p), for any n. They are converted to the state's dtype.
        w: One non-negative weight per row, on the scale of the earlier ones. By default all are
            1. A row of weight 0 is ignored whatever it holds.
        decay: A factor in [0, 1] for all earlier weights. Below 1, old rows are forgotten.
        axis_name: A ``shard_map`` or ``vmap`` axis, or a tuple of them, whose rows are pooled
            into one batch. Every member of the axis gets the same state.

    Returns:
        A new :class:`RunningState`.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (30, 4))
        >>> state = jc.running_init(4)
        >>> for batch in x.reshape(3, 10, 4):
        ...     state = jc.running_update(state, batch)
        >>> print(abs(jc.running_fit(state).cov() - jc.cov_shrink(x)).max() < 1e-5)
        True
    """
    state = _checked("state", state)
    check_dataset("x", x, min_rows=0)
    (p,), dtype = state.mean.shape, state.mean.dtype
    if x.shape[1] != p:
        raise ValueError(f"x has {x.shape[1]} columns but the state has {p}. They must be equal.")
    w = jnp.ones(len(x), dtype) if w is None else w
    check_shape("w", w, (len(x),))
    check_shape("decay", decay, ())
    x, w, decay = (value.astype(dtype) for value in (x, w, decay))
    if not len(x):
        x, w = jnp.zeros((1, p), dtype), jnp.zeros(1, dtype)

    def on_all_devices(ok: Array) -> Array:
        return over_devices(lax.psum, jnp.any(~ok).astype(jnp.int32), axis_name) == 0

    require((decay >= 0) & (decay <= 1), "decay must lie in [0, 1].")
    require(on_all_devices(jnp.isfinite(w) & (w >= 0)), BAD_WEIGHTS)
    require(
        on_all_devices(jnp.isfinite(x) | (w[:, None] == 0)),
        "x contains NaN or infinity, and running statistics need complete rows. Drop those rows "
        "or give them weight 0.",
    )
    batch = of_rows(x, jnp.where(w > 0, w, 0), axis_name)
    # With nothing to take their place, the weights stop short of underflow, where λ would be lost.
    least = divide(float(np.finfo(dtype).tiny / np.finfo(dtype).eps), state.typical_weight)
    idle = (batch.weight == 0) & (decay > 0) & (decay < lax.stop_gradient(least))
    decay = jnp.where(idle, jnp.minimum(lax.stop_gradient(least), 1), decay)
    earlier = state._replace(
        count=jnp.where(decay > 0, state.count, 0),
        weight=decay * state.weight,
        weight_error=decay * state.weight_error,
        typical_weight=decay * state.typical_weight,
    )
    return _in_range(merged(earlier, batch))


@compiled
def running_merge(a: RunningState, b: RunningState) -> RunningState:
    """Combine the running statistics of two sets of rows, as from two workers.

    Args:
        a: A :class:`RunningState`.
        b: Another of the same columns. The rows of each keep the weights that they have there.

    Returns:
        The :class:`RunningState` of all their rows.

    Example:
        >>> a = jc.running_update(jc.running_init(2), [[1, 1], [2, 3]])
        >>> b = jc.running_update(jc.running_init(2), [[3, 2]])
        >>> print(jc.running_merge(a, b).mean)
        [2. 2.]
    """
    a, b = _checked("a", a), _checked("b", b)
    if a.mean.shape != b.mean.shape:
        raise ValueError(
            f"a has {len(a.mean)} columns but b has {len(b.mean)}. They must be equal."
        )
    dtype = np.result_type(a.mean.dtype, b.mean.dtype)
    a, b = jax.tree.map(lambda v: v.astype(dtype) if v.dtype.kind == "f" else v, (a, b))
    return _in_range(merged(a, b))


@compiled
def running_fit(
    state: RunningState,
    *,
    lam: Number | str | None = None,
    lam_var: Number | None = None,
    eps: Number = 0,
    dependence: Grouping | str | None = None,
) -> ShrinkageFit:
    """The :func:`shrinkage_fit` of all the rows that running statistics have seen.

    It equals the fit of those rows with their weights, and so do both estimated intensities.

    Args:
        state: A :class:`RunningState`.
        lam: The intensity λ, which by default is corpcor's estimate. It cannot be
            ``"likelihood"``, which needs the rows themselves.
        lam_var: As in :func:`shrinkage_fit`.
        eps: A variance that is added to every column's, as in batch normalisation.
        dependence: A factor f ≥ 1, or a (p, p) matrix of them, as in :func:`shrinkage_fit`. It
            cannot be ``"serial"``, which needs the rows themselves.

    Returns:
        A :class:`ShrinkageFit`, which holds a p x p matrix.

    Example:
        >>> state = jc.running_update(jc.running_init(2), [[1, 1], [2, 3], [3, 2]])
        >>> print(jc.running_fit(state, lam=0.2).cor()[0])
        [1.  0.4]
    """
    state = _checked("state", state)
    if isinstance(lam, str):
        raise ValueError(
            f"lam must be a number or None here, not {lam!r}: 'likelihood' needs the rows "
            "themselves. Pass the lam of shrinkage_fit(batch, lam='likelihood')."
        )
    dtype = state.mean.dtype
    f = given_factors(dependence, len(state.mean))
    lam, lam_var, eps, f = jax.tree.map(lambda v: jnp.asarray(v, dtype), (lam, lam_var, eps, f))
    least = 3 if lam is None or lam_var is None else 2
    state, lam, lam_var, eps = held_unless(holds_rows(state, least), (state, lam, lam_var, eps))
    eps, concentration = given_eps(eps), squared_weights("state", state, least)
    h, squares = 1 / (1 - concentration), jnp.diagonal(state.m2)
    # Once decay leaves so little of a column's variance, its kurtosis would overflow.
    faded = (squares < float(np.finfo(dtype).tiny) ** 0.4) & (eps == 0)
    sd, factor, own_share, _ = with_eps(state.unit, jnp.where(faded, 0, h * squares), eps)
    gram, fourth = h * rescale(symmetrize(state.m2), factor), rescale(state.m4, factor**2)
    if lam is None:
        a, b = (jnp.sum(with_diagonal(m, 0)) for m in ((gram / h) ** 2, fourth))
        lam = intensity_from_sums(a, b, h * concentration, eps, f)
    else:
        lam = given_intensity("lam", lam)
    lam = usable_intensity(lam, gram, eps, state.count <= len(gram), 1 - own_share)
    noise = h * concentration * (h**2 * jnp.diagonal(fourth) - own_share**2)
    estimates = Estimates(
        lam=lam,
        form=tall_form(lam, gram),
        mean=state.mean,
        sd=sd,
        variance_noise=noise if f is None else f.own * noise,
        column_weight=None,
        converged=jnp.array(True),
        steps=jnp.int32(0),
    )
    return from_estimates(estimates, lam_var)
