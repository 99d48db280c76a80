import contextlib
import functools
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from scipy import stats

ROOT = Path(__file__).parent.parent


@functools.cache
def reference(name="r_values"):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def array(values, dtype=np.float64):
    """JSON values as an array, with NaN for null."""
    return np.array(values, dtype=float).astype(dtype)


def tolerance(dtype):
    return 1e-10 if dtype == np.float64 else 1e-4


def _scale(expected):
    """The size of what each entry is made from, in that entry's own units.

    In a matrix that follows from its row and its column, so a small variable does not hide beside a
    large one. In a vector it is the entry itself, or the median one if that is larger.
    """
    sizes = np.where(np.isfinite(expected), np.abs(expected), 0)
    if not sizes.any():
        return np.ones_like(sizes)
    if sizes.ndim < 2 or min(sizes.shape[-2:]) == 1:
        return np.maximum(sizes, np.median(sizes[sizes > 0]))
    rows, columns, whole = (sizes.max(axis, keepdims=True) for axis in (-1, -2, (-2, -1)))
    scale = np.maximum(sizes, rows * (columns / np.where(whole > 0, whole, 1)))
    if sizes.shape[-1] == sizes.shape[-2]:  # A covariance is made from two standard deviations.
        sd = np.sqrt(np.diagonal(sizes, axis1=-2, axis2=-1))
        scale = np.maximum(scale, sd[..., :, None] * sd[..., None, :])
    return np.where(scale > 0, scale, scale[scale > 0].min())


def assert_close(actual, expected, rtol, message="", *, nan=False, least=0):
    """Each entry is right to within rtol of its scale, or of `least` if that is larger.

    NaN is a failure, unless `nan` says that some is expected. It must then be in the same places.
    """
    actual, expected = np.asarray(actual, float), array(expected)
    assert expected.shape in ((), actual.shape), f"{actual.shape}, not {expected.shape}. {message}"
    assert nan or not np.isnan(expected).any(), f"NaN is expected. {message}"
    scale = np.maximum(_scale(expected), least)
    np.testing.assert_allclose(actual / scale, expected / scale, 0, rtol, err_msg=message)


def assert_correlation(m):
    m = np.asarray(m)
    assert np.array_equal(m, m.T)
    assert np.all(np.diag(m) == 1)
    assert np.all(np.abs(m) <= 1)


def data(n, p, seed=0, missing=0.0):
    """Correlated columns of unequal mean and variance."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p)) + rng.normal(size=(n, 2)) @ rng.normal(size=(2, p))
    x = x * rng.uniform(0.5, 3, p) + rng.normal(size=p)
    return np.where(rng.random((n, p)) < missing, np.nan, x)


@functools.cache
def genes(kind, count=60, donors=300, tissues=12):
    """GTEx-like genes of known latent correlation, with tiny overlaps: normal, skewed or zeros."""
    rng = np.random.default_rng(1000)
    loadings = rng.uniform(0.3, 1, (tissues, 2)) * [1, 0] + rng.normal(0, 0.3, (count, tissues, 2))
    cov = loadings @ loadings.mT + np.eye(tissues)
    sd = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    cor = cov / sd[:, :, None] / sd[:, None, :]
    z = rng.normal(size=(count, donors, tissues)) @ np.linalg.cholesky(cor).mT
    if kind == "zeros":
        z = np.maximum(z - rng.uniform(0.5, 2, (count, 1, tissues)), 0)
    seen = rng.random((donors, tissues)) < np.geomspace(0.05, 0.8, tissues)
    return np.where(seen, np.exp(1.5 * z) if kind == "skewed" else z, np.nan), cor


def weighted_sum(tree):
    """A scalar that depends on every floating-point entry, in no special way."""
    leaves = [leaf for leaf in jax.tree.leaves(tree) if leaf.dtype.kind == "f"]
    weights = [np.cos(np.arange(leaf.size) ** 2.0).reshape(leaf.shape) for leaf in leaves]
    return sum(
        (jax.numpy.nan_to_num(leaf) * w.astype(leaf.dtype)).sum()
        for leaf, w in zip(leaves, weights, strict=True)
    )


def assert_gradient(fn, *args, rtol=1e-5, step=1e-6, frozen=None, forward=False):
    """Reverse mode, and forward mode if asked, equal central differences in each argument.

    `frozen` masks the entries of the first argument at which the function is not continuous.
    Returns the gradients.
    """
    args = [np.asarray(arg, float) for arg in args]

    def loss(*args):
        return weighted_sum(fn(*args))

    both = jax.jit(jax.value_and_grad(loss, range(len(args))))
    gradients = both(*args)[1]
    for i, (arg, gradient) in enumerate(zip(args, gradients, strict=True)):
        assert np.isfinite(gradient).all()
        directions = [np.zeros_like(a) for a in args]
        directions[i] = np.random.default_rng(i).normal(size=arg.shape)
        if i == 0 and frozen is not None:
            directions[i] = np.where(frozen, 0, directions[i])
        up, down = (
            both(*(a + sign * step * d for a, d in zip(args, directions, strict=True)))[0]
            for sign in (1, -1)
        )
        slopes = [np.sum(gradient * directions[i])]
        if forward and i == 0:
            slopes.append(jax.jit(lambda a, d: jax.jvp(loss, a, d)[1])(args, directions))
        np.testing.assert_allclose(slopes, (up - down) / (2 * step), rtol=rtol, atol=rtol / 100)
    return gradients


@contextlib.contextmanager
def count_compilations():
    """Yields a list that gains an entry for each program that XLA compiles."""
    events, listening = [], [True]

    def listener(event, duration, **_):
        if listening and event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield events
    finally:
        listening.clear()


def counting(fn, calls):
    """``fn``, which adds to ``calls`` once for each member of a batch."""

    def counted(*arguments):
        jax.debug.callback(lambda _: calls.append(1), arguments[-1].ravel()[0])
        return fn(*arguments)

    return counted


def start_python(*args, **env):
    quick = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    quick |= {"JAX_PLATFORMS": "cpu"} if "JAX_NUM_CPU_DEVICES" in env else {}
    return subprocess.Popen(
        [sys.executable, *map(str, args)],
        env=os.environ | quick | {"PYTHONPATH": str(ROOT), "XDG_CACHE_HOME": os.devnull} | env,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(process, seconds=240):
    """The output of a process that must succeed within a time limit."""
    try:
        output = process.communicate(timeout=seconds)[0]
    finally:
        process.kill()
    assert process.returncode == 0, output
    return output


def by_dense_algebra(mean, cov, row):
    """The conditional mean and sd of a row with gaps, and the density of its other cells."""
    o, m = ~np.isnan(row), np.isnan(row)
    slopes = np.linalg.solve(cov[np.ix_(o, o)], cov[np.ix_(o, m)]).T
    filled, sd = row.copy(), np.zeros(len(row))
    filled[m] = mean[m] + slopes @ (row[o] - mean[o])
    sd[m] = np.sqrt(np.diag(cov[np.ix_(m, m)] - slopes @ cov[np.ix_(o, m)]))
    density = stats.multivariate_normal.logpdf(row[o], mean[o], cov[np.ix_(o, o)]) if o.any() else 0
    return filled, sd, density


def dense_power(m, alpha):
    t, v = np.linalg.eigh(m)
    return v * t**alpha @ v.T


def least_squares_residuals(x, covariates):
    """Of each column on its own covariates, by NumPy."""
    residuals = np.full(x.shape, np.nan)
    for j, own in enumerate(covariates):
        rows = np.isfinite(x[:, j]) & np.isfinite(own).all(axis=1)
        design = np.column_stack([np.ones(rows.sum()), own[rows]])
        residuals[rows, j] = x[rows, j] - design @ np.linalg.lstsq(design, x[rows, j])[0]
    return residuals
