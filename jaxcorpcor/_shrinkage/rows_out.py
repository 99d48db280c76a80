"""The likelihood of each row under the fit to the others, at every λ from one eigendecomposition.

Without row i the estimate is λI + c(R - k_i a_i a_iᵀ), where a_i is that row of A, k_i =
1/(1 - w_i), and c is 1 - λ times a factor that keeps it unbiased. With e = λ + c·t over the
eigenvalues t of R, g_i = a_iᵀ(λI + cR)⁻¹a_i and d_i = 1 - c·k_i·g_i, twice the log-likelihood is

    L(λ) = -Σ_i (k_i² g_i/(h d_i) + w_i log d_i) - Σ_j log(e_j/λ) - p log λ.

In terms of ρ = c/λ = κ·exp(-u), for u = logit λ, all that L and its slope in u need of the data are
the diagonals of a few functions of AAᵀ. They are written with s = λ/e = 1/(1 + ρt).

A row that the others determine, as a residual is, would be predicted without error and take λ to 0.
So a row's whole direction is left out while the rows are fewer than the columns.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.device.reductions import count, total
from .._core.numerics import divide, eps, mm, once, symmetrize
from .._linalg.gram import refined_spectrum
from .._linalg.spectral import Spectrum, differences, spectrum
from .._sample.moments import Standardized
from .intensity import is_wide, row_scale

# An eigenvalue this far below the lower edge of Marchenko and Pastur's law is a repeated row's.
_REPEATED = 0.05
_FAINT = 0.6  # of the digits: if half of the eigenvalues lose so many, they are found again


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

    def left_out(self) -> Callable[[Array], tuple[Terms, Array]]:
        """The terms, and each row's 1/d."""
        (t, vectors), w, k = self.eigen, self.w, divide(1.0, 1 - self.w)
        basis = vectors if self.a is None else mm(self.a, vectors)
        squares = (basis**2).T

        def diagonals(f: Callable[..., Array], *params: Array) -> Array:
            of_t = functools.partial(_of_eigenvalues, f, self.a is not None)
            params = self.threshold, *params
            moved = _moved(of_t, self.gram, self.eigen, lax.stop_gradient((basis, params)))
            return mm(of_t(t, *params), squares) + moved

        # With few rows d is a quotient of two diagonals, in which nothing cancels.
        whole = diagonals(lambda t: jnp.ones_like(t)[None, :])[0]
        below = jnp.where(self.few_rows, whole, 1 - self.leverage)
        real = below > 16 * eps(w)
        beta = 1 / jnp.where(real, below, jnp.inf)

        def at(u: Array) -> tuple[Terms, Array]:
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
            return terms, per_d

        return at


def rows_of(
    data: Standardized, gram: Array, leverage: Array | None = None, *, refine: bool = False
) -> Rows:
    """``refine`` keeps eigenvalues that are below the rounding of the Gram matrix."""
    w, scale, eigen = data.w, row_scale(data), spectrum(gram)
    a = None if is_wide(data) else data.z * scale[:, None]
    columns, used, top = total(data.own_share), count(w > 0, w.dtype), eigen.values[-1]
    rounding = 16 * eps(top) * jnp.maximum(top, 1)
    if refine:
        faint = 2 * count(eigen.values > eps(top) ** _FAINT * top, w.dtype) <= jnp.minimum(
            used, columns
        )
        rows = (data.z, scale) if a is None else (a.T, jnp.ones_like(data.sd))
        eigen = refined_spectrum(faint, eigen, *rows)
        rounding = jnp.where(faint, eps(top) ** 0.5 / 8, 1) * rounding
    t = eigen.values
    rank = count(t > rounding, t.dtype)
    few_rows = (used < columns + 0.5) | ((rank < columns - 0.5) & (used < 2 * columns))
    edge = (1 - jnp.sqrt(jnp.minimum(divide(rank, columns), 1))) ** 2
    middle = jnp.abs(jnp.arange(len(t), 0, -1, dtype=t.dtype) - (rank + 1) / 2)
    median = total(jnp.maximum(1 - middle, 0) * t)  # of those above rounding
    threshold = jnp.where(few_rows, jnp.maximum(_REPEATED * edge * median, rounding), rounding / 16)
    threshold = once(lax.stop_gradient(threshold))
    distinct = jnp.where(few_rows, count(t > threshold, t.dtype) + 1, used)
    kappa = divide(1.0, data.h * mm(w, divide(1 - 2 * w - data.concentration + 2 * w**2, 1 - w)))
    shared = w, data.h, kappa, columns, w if leverage is None else leverage
    return Rows(gram, a, *shared, eigen, threshold, few_rows, distinct)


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
