"""The intensity that maximises the leave-one-out likelihood, from one eigendecomposition.

Without row i the estimate is λI + c(R - k_i a_i a_iᵀ), where a_i is that row of A, k_i =
1/(1 - w_i), and c is 1 - λ times a factor that keeps it unbiased. With e = λ + c·t over the
eigenvalues t of R, g_i = a_iᵀ(λI + cR)⁻¹a_i and d_i = 1 - c·k_i·g_i, twice the log-likelihood is

    L(λ) = -Σ_i (k_i² g_i/(h d_i) + w_i log d_i) - Σ_j log(e_j/λ) - p log λ.

A row that the others determine, being repeated or a residual, would be predicted without error and
take λ to 0. So a row's whole direction is left out while the rows are fewer than the columns, and
beyond that its copies are.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.control import fori_loop, rarely
from .._core.implicit import first_order_only
from .._core.numerics import divide, eps, mm, quantile
from .._linalg.second_order import smooth_function
from .._linalg.spectral import Spectrum, slope, spectrum
from .._sample.moments import Standardized
from .intensity import is_wide, least_intensity, row_scale

_GRID, _NEWTON_STEPS = 48, 8
_TOP = 14.0  # logit λ, beyond which it is 1
# An eigenvalue this far below the lower edge of Marchenko and Pastur's law is a repeated row's.
_REPEATED = 0.05
# With more rows per column than this, equal rows are taken for chance, as in discrete data.
_COPIES_MATTER = 4


class Problem(NamedTuple):
    gram: Array
    a: Array | None  # where the Gram matrix is AᵀA
    w: Array
    h: Array
    columns: Array  # that vary
    copies: Array  # per row, the weight of all that equal it over its own
    leverage: Array  # per row, its share in the mean that was taken from it
    eigen: Spectrum
    threshold: Array  # up to which an eigenvalue is 0
    few_rows: Array


def _copies(rows: Array, scale: Array, w: Array) -> Array:
    """Rows count as equal if they are so in two arbitrary projections."""
    probes = np.cos(np.arange(1, rows.shape[1] + 1)[:, None] ** 2 * np.array([1, 2**0.5]))
    # One at a time: XLA's GPU compiler fails on a batched product with two columns.
    keys = jnp.stack(
        [divide(mm(rows, probe), scale) for probe in jnp.asarray(probes.T, w.dtype)], 1
    )
    keys = lax.stop_gradient(keys)
    order = jnp.argsort(keys[:, 0])
    steps = jnp.abs(jnp.diff(keys[order], axis=0, prepend=keys[order[:1]]))
    group = jnp.cumsum(jnp.any(steps > 16 * eps(w) * jnp.max(jnp.abs(keys)), axis=1))
    totals = jax.ops.segment_sum(w[order], group, len(w))
    return divide(jnp.zeros_like(w).at[order].set(totals[group]), w, 1.0)


def problem_of(data: Standardized, gram: Array, leverage: Array | None = None) -> Problem:
    w, scale, eigen = data.w, row_scale(data), spectrum(gram)
    a = None if is_wide(data) else data.z * scale[:, None]
    columns, used = jnp.sum(data.own_share), (w > 0).astype(w.dtype)
    copies = rarely(
        jnp.sum(used) <= _COPIES_MATTER * columns,
        lambda _: _copies(gram if a is None else a, scale, w),
        jnp.ones_like(w),
    )
    distinct, t = jnp.sum(used / copies), eigen.values
    rounding = 16 * eps(t) * jnp.maximum(t[-1], 1)
    rank = jnp.sum(t > rounding, dtype=t.dtype)
    few_rows = (distinct < columns + 0.5) | ((rank < columns - 0.5) & (distinct < 2 * columns))
    edge = (1 - jnp.sqrt(jnp.minimum(divide(rank, columns), 1))) ** 2
    repeated = _REPEATED * edge * jnp.nan_to_num(quantile(t, 0.5, t > rounding))
    threshold = jnp.where(few_rows, jnp.maximum(repeated, rounding), rounding / 16)
    copies = jnp.where(few_rows, 1, copies)
    leverage = w if leverage is None else leverage
    return Problem(
        gram, a, w, data.h, columns, copies, leverage, eigen, lax.stop_gradient(threshold), few_rows
    )


# Functions of an eigenvalue t, given λ and c.
def _of_t(
    f: Callable[..., Array], over_t: bool, t: Array, u: Array, kappa: Array, tol: Array
) -> Any:
    kept = t > tol
    t = jnp.where(kept, t, 1)
    value = f(t, jax.nn.sigmoid(u), kappa * jax.nn.sigmoid(-u))
    return jnp.where(kept, value / t if over_t else value, 0)


class LeftOut(NamedTuple):
    """L = -(distance + logdet), and the c, d and k of the formula."""

    distance: Array
    logdet: Array
    c: Array
    d: Array
    k: Array


def left_out(u: Array, problem: Problem, squares: Array | None = None) -> LeftOut:
    """At u = logit λ.

    The search passes the squared eigenvectors of AAᵀ. Without them it has derivatives in the data.
    """
    gram, a, w, h, columns, copies, leverage, eigen, threshold, few_rows = problem
    # Averaged over the rows left out, the scatter of the others has expectation R/κ.
    kappa = divide(1.0, h * mm(w, divide(1 - 2 * w - mm(w, w) + 2 * w**2, 1 - w)))

    def by_row(f: Callable[..., Array]) -> Array:
        """The diagonal of f(AAᵀ)."""
        g = functools.partial(_of_t, f, a is not None)
        if squares is not None:
            return mm(squares, g(eigen.values, u, kappa, threshold))
        m = smooth_function(g, gram, eigen, (u, kappa), threshold)
        return jnp.diagonal(m) if a is None else jnp.sum(mm(a, m) * a, axis=1)

    lam, c = jax.nn.sigmoid(u), kappa * jax.nn.sigmoid(-u)
    g = by_row(lambda t, lam, c: t / (lam + c * t))
    whole, rest = by_row(lambda t, lam, c: t / t), by_row(lambda t, lam, c: lam / (lam + c * t))
    # With few rows d is this quotient, in which nothing cancels.
    alone = divide(rest, jnp.where(whole > 16 * eps(w), whole, 0), 1.0)
    others = jnp.where(copies * leverage < 1 - 16 * eps(w), 1 - copies * leverage, 0)
    d = jnp.where(few_rows, alone, 1 - divide(copies * c * g, others))
    least = lam / (lam + c * eigen.values[-1]) / 2  # only rounding can reach it
    d = jnp.where(d < least, least, d)
    k = divide(1.0, 1 - copies * w)
    logdet = jnp.sum(by_row(lambda t, lam, c: jnp.log1p(c * t / lam)))
    logdet = logdet + jnp.sum(w * jnp.log(d)) + columns * jax.nn.log_sigmoid(u)
    return LeftOut(jnp.sum(k**2 * g / (h * d)), logdet, c, d, k)


def _score(u: Array, problem: Problem, squares: Array | None = None) -> Array:
    terms = left_out(u, problem, squares)
    return -terms.distance - terms.logdet


def squared_vectors(problem: Problem) -> Array:
    vectors = problem.eigen.vectors
    return (vectors if problem.a is None else mm(problem.a, vectors)) ** 2


def search(problem: Problem, score: Callable[..., Array] = _score) -> tuple[Array, Array]:
    """The best logit λ, and the curvature there; 0 at either end of its range."""
    squares = squared_vectors(problem)
    grid = jnp.linspace(jax.scipy.special.logit(least_intensity(problem.gram)), _TOP, _GRID)
    best = jnp.argmax(jax.vmap(lambda u: score(u, problem, squares))(grid))

    def newton(_: Any, state: Any) -> Any:
        low, u, high, _ = state
        rise, bend = jax.jvp(lambda u: slope(score)(u, problem, squares), (u,), (jnp.ones_like(u),))
        low, high = jnp.where(rise > 0, u, low), jnp.where(rise > 0, high, u)
        step = u - divide(rise, bend)
        inside = (bend < 0) & (step >= low) & (step <= high)
        return low, jnp.where(inside, step, (low + high) / 2), high, bend

    around = grid[jnp.clip(best + jnp.arange(-1, 2, dtype=best.dtype), 0, _GRID - 1)]
    _, u, _, bend = fori_loop(0, _NEWTON_STEPS, newton, (*around, jnp.zeros_like(grid[0])))
    enough = jnp.sum((problem.w > 0).astype(u.dtype) / problem.copies) > 2.5
    full = (u > grid[-2]) | ~enough | (problem.columns < 1.5)
    return jnp.where(full, _TOP, u), jnp.where(full | (u <= grid[0]), 0, jnp.minimum(bend, 0))


@jax.custom_jvp
def _best_logit(problem: Problem) -> Array:
    return search(problem)[0]


@_best_logit.defjvp
def _best_logit_jvp(primals: Any, tangents: Any) -> Any:
    (problem,) = first_order_only(primals, primals)
    u, bend = search(problem)
    _, pushed = jax.jvp(lambda problem: slope(_score)(u, problem), (problem,), tangents)
    return u, -pushed * divide(1.0, bend)


def likelihood_intensity(data: Standardized, gram: Array, leverage: Array | None = None) -> Array:
    """λ for standardised data and the smaller of their Gram matrices.

    ``leverage`` is each row's share in the mean that was taken from it, if that was not the mean
    of all rows.
    """
    u = _best_logit(problem_of(data, gram, leverage))
    return jnp.where(u >= _TOP, 1, jax.nn.sigmoid(u))
