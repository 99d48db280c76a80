"""The likelihood of each row under the fit to the others, at every λ from one eigendecomposition.

Without row i the estimate is λI + c(R - k_i a_i a_iᵀ), where a_i is that row of A, k_i =
1/(1 - w_i), and c is 1 - λ times a factor that keeps it unbiased. With e = λ + c·t over the
eigenvalues t of R, g_i = a_iᵀ(λI + cR)⁻¹a_i and d_i = 1 - c·k_i·g_i, twice the log-likelihood is

    L(λ) = -Σ_i (k_i² g_i/(h d_i) + w_i log d_i) - Σ_j log(e_j/λ) - p log λ.

In terms of ρ = c/λ = κ·exp(-u), for u = logit λ, all that L and its slope in u need of the data are
the diagonals of a few functions of AAᵀ. They are written with s = λ/e = 1/(1 + ρt).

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
from .._core.device.reductions import count, largest, total
from .._core.numerics import divide, eps, mm, once, symmetrize
from .._linalg.spectral import Spectrum, differences, spectrum
from .._sample.copies import noise_of_copies
from .._sample.moments import Standardized
from .intensity import is_wide, row_scale

# An eigenvalue this far below the lower edge of Marchenko and Pastur's law is a repeated row's.
_REPEATED = 0.05
# With more rows per column than this, equal rows are taken for chance, as in discrete data.
_COPIES_MATTER = 4
_FEW_ROWS = 256  # that can all be compared with each other, however few the columns


class Terms(NamedTuple):
    """Twice the mean log-likelihood is -(distance + logdet). The slopes are in logit λ."""

    distance: Array
    logdet: Array
    distance_slope: Array
    logdet_slope: Array


class Rows(NamedTuple):
    gram: Array
    a: Array | None  # where the Gram matrix is AᵀA
    w: Array
    h: Array
    kappa: Array  # averaged over the rows left out, the scatter of the others has expectation R/κ
    columns: Array  # that vary
    copies: Array  # per row, the weight of all that equal it over its own
    leverage: Array  # per row, its share in the mean that was taken from it
    eigen: Spectrum
    threshold: Array  # up to which an eigenvalue is 0
    few_rows: Array
    rows: Array  # that differ

    def at_any_logit(self) -> Callable[[Array], Terms]:
        """L's terms as a function of u, with what does not depend on u done beforehand."""
        left_out = self.left_out()
        return lambda u: left_out(u)[0]

    def terms(self, u: Array) -> Terms:
        """The same. Its slopes have first derivatives in the data."""
        return self.at_any_logit()(u)

    def left_out(self) -> Callable[[Array], tuple[Terms, Array, Array]]:
        """The terms, and each row's 1/d and k."""
        (t, vectors), w, k = self.eigen, self.w, divide(1.0, 1 - self.copies * self.w)
        basis = vectors if self.a is None else mm(self.a, vectors)
        squares = (basis**2).T

        def diagonals(f: Callable[..., Array], *params: Array) -> Array:
            of_t = functools.partial(_of_eigenvalues, f, self.a is not None)
            params = self.threshold, *params
            moved = _moved(of_t, self.gram, self.eigen, lax.stop_gradient((basis, params)))
            return mm(of_t(t, *params), squares) + moved

        # With few rows d is a quotient of two diagonals, in which nothing cancels.
        whole = diagonals(lambda t: jnp.ones_like(t)[None, :])[0]
        below = jnp.where(self.few_rows, whole, 1 - self.copies * self.leverage)
        real = below > 16 * eps(w)
        beta = jnp.where(real, self.copies, 0) / jnp.where(real, below, 1)

        def at(u: Array) -> tuple[Terms, Array, Array]:
            odds = jnp.exp(-u)
            g, rest, g_slope, rest_slope = diagonals(_table, self.kappa * odds)
            # One broadcast, so that a reverse pass has one sum.
            x = jnp.broadcast_to(odds, w.shape)
            rho_g = self.kappa * x * g
            d = jnp.where(self.few_rows & real, beta * rest, 1 - beta * rho_g)
            least = lax.stop_gradient(0.5 / (1 + self.kappa * odds * t[-1]))  # but for rounding
            per_d = 1 / jnp.where(d < least, least, d)
            growth = jnp.where(d < least, 1 - 2 * least, beta * rest_slope * per_d)  # of log d
            q = k**2 / self.h * per_d
            # The values are taken on a whole grid at once, where plain sums vectorise.
            logdet = jnp.sum(jnp.log1p(self.kappa * odds * jnp.where(t > self.threshold, t, 0)))
            terms = Terms(
                mm(per_d * g, k**2 / self.h) * (1 + odds),
                logdet - mm(jnp.log(per_d), w) - self.columns * jnp.log1p(odds),
                total(q * ((1 + x) * (g_slope - g * growth) - x * g)),
                total(w * growth - rho_g) + self.columns * odds / (1 + odds),
            )
            return terms, per_d, k

        return at

    def rank_share(self) -> Array:
        """The rank over the rows' degrees of freedom, where L has allowed for that already."""
        rank = count(self.eigen.values > self.threshold, self.w.dtype)
        return jnp.where(self.few_rows, rank / (count(self.w > 0, rank.dtype) - 1), 1)


def _copies(rows: Array, scale: Array, w: Array, most: int) -> Array:
    """Rows count as equal if they are so in two arbitrary projections. ``most`` have a weight."""
    if len(w) > most:
        used = jnp.argsort(w == 0)[:most]
        return jnp.ones_like(w).at[used].set(_copies(rows[used], scale[used], w[used], most))
    probes = np.cos(np.array([[1], [2**0.5]]) * np.arange(1, rows.shape[1] + 1) ** 2)
    # One at a time: XLA's GPU compiler fails on a batched product with two columns.
    keys = jnp.stack([mm(rows, probe) for probe in jnp.asarray(probes, w.dtype)])
    keys = lax.stop_gradient(divide(keys, scale[None, :]))
    first, second = jnp.abs(keys[:, :, None] - keys[:, None, :])
    equal = jnp.maximum(first, second) <= 16 * eps(w) * largest(jnp.abs(keys))
    return divide(total(jnp.where(equal, w[None, :], 0), axis=1), w, 1.0)


def rows_of(data: Standardized, gram: Array, leverage: Array | None = None) -> Rows:
    w, scale, eigen = data.w, row_scale(data), spectrum(gram)
    a = None if is_wide(data) else data.z * scale[:, None]
    columns, used = total(data.own_share), (w > 0).astype(w.dtype)
    copies = rarely(
        total(used) <= _COPIES_MATTER * columns,
        lambda _: _copies(gram if a is None else a, scale, w, _COPIES_MATTER * data.z.shape[1]),
        jnp.ones_like(w),
    )
    distinct, t = total(used / copies), eigen.values
    rounding = 16 * eps(t) * jnp.maximum(t[-1], 1)
    if len(w) <= max(2 * _COPIES_MATTER * len(t), _FEW_ROWS):
        noise = noise_of_copies(t, rounding, lambda: gram if a is None else mm(a, a.T), scale)
        rounding = jnp.maximum(rounding, noise)
        distinct = jnp.where(noise > 0, count(t > noise, t.dtype), distinct)
    rank = count(t > rounding, t.dtype)
    few_rows = (distinct < columns + 0.5) | ((rank < columns - 0.5) & (distinct < 2 * columns))
    edge = (1 - jnp.sqrt(jnp.minimum(divide(rank, columns), 1))) ** 2
    middle = jnp.abs(jnp.arange(len(t), 0, -1, dtype=t.dtype) - (rank + 1) / 2)
    repeated = (
        _REPEATED * edge * total(jnp.maximum(1 - middle, 0) * t)
    )  # of the median above rounding
    threshold = jnp.where(few_rows, jnp.maximum(repeated, rounding), rounding / 16)
    copies = once(jnp.where(few_rows, 1, copies))
    leverage = w if leverage is None else leverage
    threshold, rows = once(lax.stop_gradient(threshold)), total(used / copies)
    kappa = divide(1.0, data.h * mm(w, divide(1 - 2 * w - data.concentration + 2 * w**2, 1 - w)))
    shared = w, data.h, kappa, columns, copies, leverage
    return Rows(gram, a, *shared, eigen, threshold, few_rows, rows)


def _table(t: Array, rho: Array) -> Array:
    """ts and s, and their slopes in u."""
    rho_t = rho * t
    s = 1 / (1 + rho_t)
    row = jnp.arange(4, dtype=jnp.int32)[:, None]
    values = s[None, :] * jnp.where(row % 2 == 0, t[None, :], 1)
    return values * jnp.where(row >= 2, (rho_t * s)[None, :], 1)


def _of_eigenvalues(f: Callable[..., Array], tall: bool, t: Array, tol: Array, *params: Any) -> Any:
    """f, or 0 where t is. Tall data have the eigenvectors of AAᵀ times √t."""
    kept = t > tol
    t = jnp.where(kept, t, 1)
    return f(t, *params) * (kept.astype(t.dtype) / (t if tall else 1))[None, :]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _moved(f: Callable[..., Array], gram: Array, eigen: Spectrum, frozen: Any) -> Array:
    """0, with the derivative that the Gram matrix gives the diagonals of the functions f."""
    basis, params = frozen
    return jnp.zeros((len(jax.eval_shape(f, eigen.values, *params)), len(basis)), gram.dtype)


@_moved.defjvp
def _moved_jvp(f: Callable[..., Array], primals: Any, tangents: Any) -> Any:
    _, (t, vectors), (basis, params) = primals
    change = mm(mm(vectors.T, symmetrize(tangents[0])), vectors)
    factors = differences(f, jnp.where(jnp.abs(t) <= params[0], 0, t), params) * change[None]
    moved = mm(mm(basis[None], factors) * basis[None], jnp.ones_like(t))
    return jnp.zeros_like(moved), moved
