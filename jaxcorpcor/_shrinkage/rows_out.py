"""The likelihood of each row under the fit to the others, at every λ from one eigendecomposition.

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

from .._core.control import rarely
from .._core.numerics import divide, eps, mm, quantile
from .._linalg.second_order import smooth_function
from .._linalg.spectral import Spectrum, spectrum
from .._sample.copies import noise_of_copies
from .._sample.moments import Standardized
from .intensity import is_wide, row_scale

# An eigenvalue this far below the lower edge of Marchenko and Pastur's law is a repeated row's.
_REPEATED = 0.05
# With more rows per column than this, equal rows are taken for chance, as in discrete data.
_COPIES_MATTER = 4
_FEW_ROWS = 256  # that can all be compared with each other, however few the columns


class Rows(NamedTuple):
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
    rows: Array  # that differ

    def squared_vectors(self) -> Array:
        return (self.eigen.vectors if self.a is None else mm(self.a, self.eigen.vectors)) ** 2

    def quick_terms(self) -> Callable[[Array], tuple[Array, Array]]:
        """The mean distance and log-determinant, as a function of logit λ alone."""
        squares = self.squared_vectors()
        return lambda u: left_out(u, self, squares)[:2]

    def terms(self, u: Array) -> tuple[Array, Array]:
        """The same, with derivatives in the data."""
        return left_out(u, self)[:2]

    def rank_share(self) -> Array:
        """The rank over the rows' degrees of freedom, where L has allowed for that already."""
        rank = jnp.sum(self.eigen.values > self.threshold, dtype=self.w.dtype)
        return jnp.where(self.few_rows, rank / (jnp.sum(self.w > 0, dtype=rank.dtype) - 1), 1)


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


def rows_of(data: Standardized, gram: Array, leverage: Array | None = None) -> Rows:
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
    if len(w) <= max(2 * _COPIES_MATTER * len(t), _FEW_ROWS):
        noise = noise_of_copies(t, rounding, lambda: gram if a is None else mm(a, a.T), scale)
        rounding = jnp.maximum(rounding, noise)
        distinct = jnp.where(noise > 0, jnp.sum(t > noise, dtype=t.dtype), distinct)
    rank = jnp.sum(t > rounding, dtype=t.dtype)
    few_rows = (distinct < columns + 0.5) | ((rank < columns - 0.5) & (distinct < 2 * columns))
    edge = (1 - jnp.sqrt(jnp.minimum(divide(rank, columns), 1))) ** 2
    repeated = _REPEATED * edge * jnp.nan_to_num(quantile(t, 0.5, t > rounding))
    threshold = jnp.where(few_rows, jnp.maximum(repeated, rounding), rounding / 16)
    copies = jnp.where(few_rows, 1, copies)
    leverage = w if leverage is None else leverage
    threshold, rows = lax.stop_gradient(threshold), jnp.sum(used / copies)
    return Rows(gram, a, w, data.h, columns, copies, leverage, eigen, threshold, few_rows, rows)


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


def left_out(u: Array, rows: Rows, squares: Array | None = None) -> LeftOut:
    """At u = logit λ.

    The search passes the squared eigenvectors of AAᵀ. Without them it has derivatives in the data.
    """
    gram, a, w, h, columns, copies, leverage, eigen, threshold, few_rows, _ = rows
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
